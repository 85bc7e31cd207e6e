"""A zone's content, the index that a server answers from, and what is made of them."""
