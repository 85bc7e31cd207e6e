"""DNS messages as bytes: queries in, responses out."""
