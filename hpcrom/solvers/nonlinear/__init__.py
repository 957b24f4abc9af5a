"""Solvers of F(u; mu) = 0 at one parameter point."""
