"""Solvers of (J + s M) x = b."""
