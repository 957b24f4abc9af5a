"""What the projection on one basis stores."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated

import numpy as np

from hpcrom._json import Json
from hpcrom.formats.records import Dataset, Result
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
    """

    equations: Quadratics
    recovery: Quadratics
    estimates: list[Quadratics]
    variations: list[Quadratics]
    outputs: list[Quadratics]
    alternatives: list[Quadratics] = field(default_factory=list)
    corrections: list[Quadratics] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Projection(Result):
    """The small arrays of one cluster.

    Attributes:
        coefficients: those of the basis as it was projected; another run's may differ in sign.
        linear, quadratic, curved, weights: all rows, as in `Quadratics`.
        spans: for each attribute of `Parts`, the first and the end row of each of its items.
        norm: a matrix: |norm @ a| is the L2 norm of the dynamic fields.
        swing: for orbits, such a matrix for the oscillation, with each field on its scale.
        measured: (members, outputs), the full-order outputs.
        noise: for each output, its round-off at the reference snapshot.
        integrands, sampled: the facts and the arrays of its `Samples`.
    """

    coefficients: Annotated[Array, Dataset("recipes")]
    linear: Annotated[Array, Dataset("linear")]
    quadratic: Annotated[Array, Dataset("quadratic")]
    curved: list[int]
    spans: dict[str, list[list[int]]]
    norm: Annotated[Array, Dataset("norm")]
    measured: Annotated[Array, Dataset("measured")]
    weights: Annotated[Array | None, Dataset("weights")] = None
    swing: Annotated[Array | None, Dataset("swing")] = None
    noise: list[float] | None = None
    integrands: Json | None = None
    sampled: Annotated[list[Array], Dataset("sampled-{}")] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        key: str,
        coefficients: Array,
        parts: Parts,
        norm: Array,
        measured: Array,
        samples: Samples | None = None,
    ) -> Projection:
        """Stacks the rows of all parts into the arrays that are stored."""
        integrands, sampled = samples.stored() if samples else (None, [])
        groups = {
            name: item if isinstance(item, list) else [item] for name, item in vars(parts).items()
        }
        rows, spans = Quadratics.stack([part for group in groups.values() for part in group])
        in_order = iter(spans.tolist())
        return cls(
            key=key,
            coefficients=coefficients,
            linear=rows.linear,
            quadratic=rows.quadratic,
            curved=rows.coefficients.tolist(),
            spans={name: [next(in_order) for _ in group] for name, group in groups.items()},
            norm=norm,
            measured=measured,
            weights=rows.weights,
            integrands=integrands,
            sampled=sampled,
        )

    @cached_property
    def parts(self) -> Parts:
        """The stored rows, cut into their parts again."""
        curved = np.array(self.curved, np.int64)
        rows = Quadratics(self.linear, self.quadratic, curved, self.weights)
        groups = {name: [rows[a:b] for a, b in spans] for name, spans in self.spans.items()}
        (equations,) = groups.pop("equations")
        (recovery,) = groups.pop("recovery")
        return Parts(equations, recovery, **groups)

    @cached_property
    def samples(self) -> Samples:
        """The integrands at the points of its empirical quadrature."""
        return Samples.of(self.integrands, self.sampled) if self.integrands else Samples()


@dataclass(frozen=True, kw_only=True)
class BasisModes(Result):
    """The modes of one cluster, in a record of their own, so that a `Projection` stays small.

    Vector j holds mode j of the basis and, in the multipliers' values, their own mode j.
    """

    vectors: Annotated[list[Array], Dataset("mode-{}")]


def modes_key(key: str) -> str:
    """Returns the key of the `BasisModes` that belong to the `Projection` with this key."""
    return f"{key}-modes"
