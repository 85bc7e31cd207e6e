"""SIGHUP, and what a reload has to say."""
