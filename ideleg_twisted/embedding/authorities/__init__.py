"""Zones as the authorities of twisted.names hold them."""
