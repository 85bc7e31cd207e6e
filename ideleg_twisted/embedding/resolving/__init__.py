"""The validating resolver behind Twisted's interfaces."""
