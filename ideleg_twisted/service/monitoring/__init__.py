"""Metrics and the query log."""
