"""A whole DNS hierarchy on loopback."""
