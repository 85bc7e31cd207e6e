"""Names, record sets and the IDELEG record type."""
