"""Files that appear whole or not at all, never replace a user's own, and can be written by all ranks together."""
