"""DNS messages as bytes, and what guards an exchange: cookies, TSIG, access and rate limits."""
