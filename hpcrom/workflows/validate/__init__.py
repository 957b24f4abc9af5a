"""Holds a model against full-order solves."""
