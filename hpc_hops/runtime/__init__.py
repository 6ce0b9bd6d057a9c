"""Start-up, groups, shared failure, memory, and the request to stop."""
