"""Reads a job file, or the same tables from Python, into a validated and immutable job, and writes a job out again."""
