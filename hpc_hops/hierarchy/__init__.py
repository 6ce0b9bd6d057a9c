"""Which rows exist, who owns them, and their matrix."""
