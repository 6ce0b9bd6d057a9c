"""The command `hpc-hops`. It reads arguments and prints, and leaves the work to the public functions."""
