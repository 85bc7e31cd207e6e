"""All that faces twisted.names."""
