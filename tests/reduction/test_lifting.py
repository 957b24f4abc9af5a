"""Lifting, on vectors whose first two entries are the boundary values."""

from mpi4py import MPI

import numpy as np
import pytest

from hpcrom.reduction.lifting import data_coordinates, lift_basis

SIZE, P = 12, np.linspace(1, 2, 9)
THETA = np.column_stack([np.ones(len(P)), P, P**2, 1 / P])


def data(*rows):
    """For each coefficient, the two boundary values that it multiplies."""
    return np.pad(np.array(rows, float), ((0, 0), (0, SIZE - 2)))


@pytest.mark.parametrize(
    ("prescribed", "lifts"),
    [
        (data((0, 0), (0, 0), (0, 0), (0, 0)), 0),
        (data((1, 2), (0, 0), (0, 0), (0, 0)), 1),
        (data((1, 2), (3, 6), (-1, -2), (0, 0)), 1),  # Three coefficients, but one profile.
        (data((1, 0), (0, 1), (1, 1), (0, 0)), 2),
        (data((1e4, 0), (0, 0), (0, 1e-4), (0, 0)), 2),
    ],
)
def test_the_lifts_are_as_many_as_the_independent_boundary_values(prescribed, lifts):
    coordinates = THETA @ data_coordinates(MPI.COMM_SELF, prescribed, THETA)
    assert coordinates.T @ coordinates == pytest.approx(np.eye(lifts), abs=1e-9)


def test_coefficients_that_the_snapshots_do_not_tell_apart_share_a_lift():
    theta = np.column_stack([P, 2 * P])
    assert data_coordinates(MPI.COMM_SELF, data((1, 0), (0, 1)), theta).shape == (2, 1)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_a_lifted_basis_meets_the_boundary_values_whatever_the_unknowns(size):
    rng, prescribed = np.random.default_rng(0), data((1, 0), (0, 1), (1, 1), (0, 0))
    snapshots = THETA @ prescribed
    snapshots[:, 2:] = rng.normal(size=(len(P), SIZE - 2))
    coefficients = rng.normal(size=(len(P), size))
    lifting, modes = data_coordinates(MPI.COMM_SELF, prescribed, THETA), snapshots.T @ coefficients
    lifted = lift_basis(modes, (THETA @ lifting).T @ coefficients, lifting)
    assert lifted.modes.T @ lifted.modes == pytest.approx(np.eye(size), abs=1e-12)
    assert modes @ lifted.combination == pytest.approx(lifted.modes, abs=1e-12)
    p = 7.3  # Far from every snapshot.
    x = np.append(lifted.lift @ [1, p, p**2, 1 / p], rng.normal(size=size - 2))
    assert (lifted.modes @ x)[:2] == pytest.approx([1 + p**2, p + p**2], rel=1e-10)
