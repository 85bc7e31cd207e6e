"""Keeping copies of other servers' zones."""
