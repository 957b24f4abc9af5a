"""Periodic orbits: harmonic balance, Floquet exponents, their start and their tracing."""
