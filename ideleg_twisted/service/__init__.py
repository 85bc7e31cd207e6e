"""The two twistd services."""
