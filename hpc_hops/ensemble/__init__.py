"""The average of any observable over the static disorder."""
