"""Zone files, and the index that a server answers from."""
