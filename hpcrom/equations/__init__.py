"""Navier-Stokes and a user's equations file. Each builds a `Problem` from a study."""
