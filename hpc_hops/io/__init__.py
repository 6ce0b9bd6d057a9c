"""From users' files to a job, and from a result to its file."""
