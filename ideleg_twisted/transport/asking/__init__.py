"""The client side of each transport. `transport.network` is the way in."""
