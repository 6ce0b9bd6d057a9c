"""General numerical methods that several parts use."""
