"""Names, RRsets, the delegation types, and record data as octets and as text."""
