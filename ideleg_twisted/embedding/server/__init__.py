"""A `DNSServerFactory` that speaks today's DNS."""
