"""The `sweep` solver: all frequencies from one Lanczos recurrence, and the weights of the rows."""
