"""Shifted Lanczos: the spectrum at all frequencies from one recurrence, and the weights of the rows."""
