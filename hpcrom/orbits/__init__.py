"""Periodic orbits: harmonic balance, Floquet exponents, their start and their tracing.

`periodic.py` and `tracing.py` make them a kind of state that the package `continuation` can follow.
"""
