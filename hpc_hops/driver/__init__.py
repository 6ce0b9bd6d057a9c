"""The run, from a job to a result."""
