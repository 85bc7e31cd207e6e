"""IDELEG extensible DNS delegation for Twisted."""
