"""Eigenvalues of the linearized equations."""
