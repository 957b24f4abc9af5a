"""Linear, nonlinear and eigenvalue solvers, and the two seams that they work through."""

from mpi4py import MPI  # noqa: F401  It must load before the libraries that bind to it.
