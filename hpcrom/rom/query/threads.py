"""Keeps BLAS to one thread during many reduced solves."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def one_thread() -> Iterator[None]:
    """The matrices are small, and on a busy machine threads mostly wait for each other."""
    from threadpoolctl import threadpool_limits  # Not on the path of a single query.

    with threadpool_limits(1, user_api="blas"):
        yield
