"""One observable from beginning to end. compute.py is the main path of the program."""
