"""Measuring which domains are delegated by IDELEG, DELEG or a signal."""
