"""Which pond each row belongs to."""
