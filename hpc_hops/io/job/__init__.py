"""From users' files to one validated, immutable job."""
