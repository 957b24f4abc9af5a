"""Locates critical points, and finds the branches that leave them."""
