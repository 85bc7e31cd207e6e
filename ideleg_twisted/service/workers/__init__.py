"""`--workers`: several processes that answer on one address."""
