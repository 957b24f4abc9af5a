"""The stability along a branch."""
