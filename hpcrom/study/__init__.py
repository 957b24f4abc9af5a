"""The study file, its expressions and its parameter domain."""
