"""Continuation, branch switching and discovery."""

from mpi4py import MPI  # noqa: F401  It must load before the libraries that bind to it.
