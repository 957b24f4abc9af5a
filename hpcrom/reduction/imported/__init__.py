"""Reads the snapshots of another solver."""
