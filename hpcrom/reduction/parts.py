"""Puts the stored records of one cluster together into its `Projection`. It is not collective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from hpcrom.formats.records import RecordReader
from hpcrom.reduction.layout import RowLayout
from hpcrom.reduction.records import CoupledRows, StoredBasis, StoredRows, rows_key
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.sampled_integrand import Samples
from hpcrom.study.domain import Array


@dataclass(frozen=True)
class Parts:
    """The rows of a projection, as functions of the parameters and the modes' amplitudes a.

    Attributes:
        equations: a row for each mode, or none for the snapshots of another solver.
        recovery: the amplitudes of the multipliers' modes.
        estimates, variations: for each field, rows whose norm is its error, and |u - offset|.
        outputs: for each, one row, or several whose norm it is. Orbits have those of one instant
            after the other, and a last output, which is omega.
        alternatives: Galerkin's equations, if the snapshots are to decide between the two.
        corrections: with general terms, what the finer quadrature adds to the equations, and then
            to each of the alternatives.
        samples: the integrands at the points of the empirical quadrature.
    """

    equations: Quadratics
    recovery: Quadratics
    estimates: list[Quadratics]
    variations: list[Quadratics]
    outputs: list[Quadratics]
    alternatives: list[Quadratics] = field(default_factory=list)
    corrections: list[Quadratics] = field(default_factory=list)
    samples: Samples = field(default_factory=Samples)


@dataclass(frozen=True, kw_only=True)
class Projection:
    """The equations and the outputs on one basis. Only a rank that asks for its `parts` reads them.

    Attributes:
        key: that of its `StoredBasis`.
        records: the keys of that and of its `StoredRows`.
        coefficients, norm, swing: as in `StoredBasis`.
        measured, noise: as in `StoredRows`.
        multiplier_modes: how many modes the multipliers have, with their offset.
    """

    key: str
    records: list[str] = field(default_factory=list)
    coefficients: Array
    norm: Array
    swing: Array | None = None
    measured: Array
    noise: list[float] | None = None
    multiplier_modes: int = 0
    read_parts: Callable[[], Parts]

    @cached_property
    def parts(self) -> Parts:
        return self.read_parts()


def read_projection(
    store: RecordReader, key: str, outputs: str, layout: RowLayout, coefficients: int
) -> Projection:
    """Returns the projection on the basis `key`, with the record `outputs`.

    Its rows are for so many `coefficients` theta.
    """
    basis = store.load(StoredBasis, key)
    record = store.read(outputs, "measured")
    blocks = [rows_key(key, block) for block in range(len(layout.blocks))]
    return Projection(
        key=key,
        records=[key, *blocks, outputs],
        coefficients=basis.coefficients,
        norm=basis.norm,
        swing=basis.swing,
        measured=record.arrays["measured"],
        noise=StoredRows.from_record(record).noise,
        multiplier_modes=1 + layout.multipliers,
        read_parts=partial(_read_parts, store, key, blocks, outputs, layout, coefficients),
    )


def _read_parts(
    store: RecordReader,
    key: str,
    block_keys: list[str],
    outputs_key: str,
    layout: RowLayout,
    coefficients: int,
) -> Parts:
    basis = store.load(StoredBasis, key)
    outputs = store.load(StoredRows, outputs_key)
    blocks = [store.load(StoredRows, name) for name in block_keys]
    whole = CoupledRows.stack([rows for block in blocks for rows in block.sets(coefficients)])
    recovery = _recovery(whole[: layout.multipliers])
    rows = whole[layout.multipliers :].eliminated(recovery)
    estimates, (equations, *alternatives) = layout.split(rows)

    # Rows with a quadrature are all in one block.
    corrections = []
    if blocks[0].corrections is not None:
        zeros = np.zeros_like(equations.linear)
        for weights in np.split(blocks[0].corrections, 1 + len(alternatives)):
            corrections.append(Quadratics.straight(zeros, weights))
    variations = [
        recovery.combined(matrix) if multiplier else Quadratics.constant(coefficients, matrix)
        for matrix, multiplier in zip(basis.variations, basis.multipliers, strict=True)
    ]
    return Parts(
        equations=equations,
        recovery=recovery,
        estimates=estimates,
        variations=variations,
        outputs=[own.eliminated(recovery) for own in outputs.sets(coefficients)],
        alternatives=alternatives,
        corrections=corrections,
        samples=Samples(blocks[0].samples().terms, outputs.samples().integrals),
    )


def _recovery(rows: CoupledRows) -> Quadratics:
    """Returns the amplitudes (1, b) in a alone, from the multipliers' own rows.

    These, T1(a) + C1 b = 0, give b = -C1^-1 T1(a). Any other rows become T2(a) + C2 b. In the
    equations C2 is round-off, but in a force, or the multipliers' estimate, it is their own part.
    """
    b = rows.terms.combined(-np.linalg.inv(rows.coupling[:, 1:]))
    # The multipliers' offset has the amplitude 1, which is a_0.
    coefficients, count, modes = b.linear.shape
    first_row = np.zeros((count + 1, modes))
    first_row[0, 0] = 1
    one_row_down = np.eye(count + 1, count, -1)
    return Quadratics.constant(coefficients, first_row) + b.combined(one_row_down)
