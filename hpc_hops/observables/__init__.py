"""What can be computed. All that differs between absorption and emission is decided by the classes here."""
