"""The chain of sources that says where a child zone is served, and the built-in ones."""

DEFAULT_CHAIN = ("ideleg", "svcb-glue", "name-signal", "legacy")
