"""Keeps BLAS to one thread during many reduced solves."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """The matrices are small, and on a busy machine threads mostly wait for each other."""
    with threadpool_limits(1, user_api="blas"):
        yield
