"""From snapshots to a reduced model: clusters, bases, lifting and projection."""

from mpi4py import MPI  # noqa: F401  It must load before the libraries that bind to it.
