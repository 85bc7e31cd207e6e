"""The benchmark: `tox -e bench`. It is not a test; docs/performance.md gives its method."""
