"""Preconditioners for the Krylov solver."""
