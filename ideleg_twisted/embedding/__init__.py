"""The server factory and the resolver for existing Twisted applications."""
