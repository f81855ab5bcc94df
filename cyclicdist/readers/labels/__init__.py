"""Which experiment each row belongs to."""
