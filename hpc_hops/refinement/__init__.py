"""The hierarchy is enlarged step by step, until its truncation error is within the budget."""
