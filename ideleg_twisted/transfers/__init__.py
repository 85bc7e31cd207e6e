"""Zone transfers, NOTIFY and their TSIG keys."""
