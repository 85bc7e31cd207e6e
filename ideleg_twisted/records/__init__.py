"""Names, RRsets, the IDELEG type, and record data as octets and as text."""
