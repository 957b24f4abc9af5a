"""Checks the installation, and the size of a study."""
