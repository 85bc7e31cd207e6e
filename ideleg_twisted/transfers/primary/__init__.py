"""Giving zones out, and telling secondaries of changes."""
