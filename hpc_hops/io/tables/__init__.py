"""Numbers from users' tables, with their labels, their stated units and an account of what was passed over."""
