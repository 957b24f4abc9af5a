"""The study file, the domain of its parameters, and tables of points."""
