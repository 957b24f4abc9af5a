"""Finds the null modes of the discrete equations, which would leave their Jacobian singular.

`search` finds them among the `candidates`, by evaluating the equations at `trial_states`.
`conservation` makes the terms that hold those of the fields with a time derivative, and
`conditions.pressure_level` holds those of the other fields.
"""
