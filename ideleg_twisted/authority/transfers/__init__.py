"""Zone transfers and NOTIFY, as a primary and as a secondary. No sockets, threads or files."""
