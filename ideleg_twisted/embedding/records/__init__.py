"""Records and names as twisted.names holds them."""
