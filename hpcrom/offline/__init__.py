"""From a study to a model file: snapshots, clusters, bases and operators."""

from mpi4py import MPI  # noqa: F401  It must load before the libraries that bind to it.
