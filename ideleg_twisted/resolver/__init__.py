"""The iterative, validating, caching resolver."""
