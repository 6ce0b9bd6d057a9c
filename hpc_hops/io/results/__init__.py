"""The result and checkpoint files."""
