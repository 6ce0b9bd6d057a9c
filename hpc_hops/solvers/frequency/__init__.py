"""The `frequency` solver: one linear system for each frequency, by KSP."""
