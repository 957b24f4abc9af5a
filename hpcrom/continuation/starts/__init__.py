"""The first point of each branch."""
