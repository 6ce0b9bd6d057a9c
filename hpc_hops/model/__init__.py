"""What every other part builds on: units, limits, and the wording of messages."""
