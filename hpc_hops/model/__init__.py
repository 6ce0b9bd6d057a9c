"""What is computed, as frozen values: the aggregate, its bath and disorder, the signals, the units and the limits."""
