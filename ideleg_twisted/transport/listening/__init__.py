"""The server side of each transport. `transport.listeners` is the way in."""
