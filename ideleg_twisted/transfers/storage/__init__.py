"""Zones on disk: a zone file, and a journal of the changes since."""
