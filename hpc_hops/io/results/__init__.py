"""What a result holds, its file, and its summary in words."""
