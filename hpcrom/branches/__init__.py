"""Continuation, branch switching and discovery."""
