"""The records that one cluster stores, and their keys.

    KEY, KEY-modes                     its basis, and the vectors of that
    KEY-rows-I                         block I of the rows of its equations
    KEY-outputs-DIGEST                 the rows of its outputs
    KEY-rates-DIGEST, ...-modes        an eigenproblem, and the vectors of that

All others are made from the stored modes, and depend on nothing but those. So they can be made side
by side, and other outputs leave the equations alone.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from hpcrom._files import digest
from hpcrom._json import Json
from hpcrom.formats.keys import CLUSTERS, OUTPUTS
from hpcrom.formats.records import Dataset, Result
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.sampled_integrand import Samples
from hpcrom.study.domain import Array

_MODES = "-modes"
_RATES = "-rates-"


@dataclass(frozen=True)
class CoupledRows:
    """Some rows T(a) + C (1, b), in the amplitudes a of the modes and b of the multipliers' modes.

    Attributes:
        terms: T.
        coupling: C, (rows, 1 + multipliers' modes).
    """

    terms: Quadratics
    coupling: Array

    @classmethod
    def stack(cls, parts: list[CoupledRows]) -> CoupledRows:
        """Returns the rows of all parts, one after the other."""
        terms, _ = Quadratics.stack([part.terms for part in parts], leading=len(parts))
        return cls(terms, np.vstack([part.coupling for part in parts]))

    def __getitem__(self, rows: slice) -> CoupledRows:
        return CoupledRows(self.terms[rows], self.coupling[rows])

    def __add__(self, other: CoupledRows) -> CoupledRows:
        return CoupledRows(self.terms + other.terms, self.coupling + other.coupling)

    def eliminated(self, recovery: Quadratics) -> Quadratics:
        """Returns the rows in a alone, where the rows `recovery` give (1, b)."""
        if not self.coupling.any():
            return self.terms
        return self.terms + recovery.combined(self.coupling)


@dataclass(frozen=True, kw_only=True)
class StoredBasis(Result):
    """The small arrays that belong to a cluster's stored modes.

    Attributes:
        coefficients, multiplier_coefficients: those of the `LocalBasis` of which the modes were
            made. Another run's may differ in sign.
        norm: a matrix: |norm @ a| is the L2 norm of the dynamic fields.
        swing: for orbits, such a matrix for the oscillation, with each field on its scale.
        variations: for each field, such a matrix for u - offset. It acts on (1, b) if the field is
            one of the `multipliers`, and otherwise on a.
    """

    coefficients: Annotated[Array, Dataset("coefficients")]
    multiplier_coefficients: Annotated[Array, Dataset("multiplier-coefficients")]
    norm: Annotated[Array, Dataset("norm")]
    swing: Annotated[Array | None, Dataset("swing")] = None
    variations: Annotated[list[Array], Dataset("variation-{}")]
    multipliers: list[bool]


@dataclass(frozen=True, kw_only=True)
class BasisModes(Result):
    """The vectors of a basis, in a record of their own, so that the others stay small.

    Vector j holds mode j of the basis and, in the multipliers' values, their own mode j.
    """

    vectors: Annotated[list[Array], Dataset("mode-{}")]


@dataclass(frozen=True, kw_only=True)
class StoredRows(Result):
    """Some sets of `CoupledRows`, with the points of their empirical quadrature.

    Attributes:
        linear, quadratic, curved, coupling: the arrays of each set.
        weights: those of the quadrature in the first set, if it has any.
        integrands, sampled: the facts and the arrays of the `Samples`.
        corrections: with the equations, as in `Quadrature`.
        measured: with the outputs, their full-order values, (members, outputs).
        noise: with the outputs, the round-off of each at the reference snapshot.
    """

    linear: Annotated[list[Array], Dataset("linear-{}")]
    quadratic: Annotated[list[Array], Dataset("quadratic-{}")]
    curved: list[list[int]]
    coupling: Annotated[list[Array], Dataset("coupling-{}")]
    weights: Annotated[Array | None, Dataset("weights")] = None
    integrands: Json | None = None
    sampled: Annotated[list[Array], Dataset("sampled-{}")] = field(default_factory=list)
    corrections: Annotated[Array | None, Dataset("corrections")] = None
    measured: Annotated[Array | None, Dataset("measured")] = None
    noise: list[float] | None = None

    @classmethod
    def of(cls, key: str, sets: list[CoupledRows], samples: Samples) -> StoredRows:
        integrands, sampled = samples.stored() if samples else (None, [])
        return cls(
            key=key,
            linear=[rows.terms.linear for rows in sets],
            quadratic=[rows.terms.quadratic for rows in sets],
            curved=[rows.terms.coefficients.tolist() for rows in sets],
            coupling=[rows.coupling for rows in sets],
            weights=sets[0].terms.weights if sets else None,
            integrands=integrands,
            sampled=sampled,
        )

    def sets(self, coefficients: int) -> list[CoupledRows]:
        """Returns the rows for so many coefficients. Any beyond the stored ones get zeros."""
        sets = []
        for i, linear in enumerate(self.linear):
            padded = np.pad(linear, ((0, coefficients - len(linear)), (0, 0), (0, 0)))
            curved = np.array(self.curved[i], np.int64)
            terms = Quadratics(padded, self.quadratic[i], curved, None if i else self.weights)
            sets.append(CoupledRows(terms, self.coupling[i]))
        return sets

    def samples(self) -> Samples:
        return Samples.of(self.integrands, self.sampled) if self.integrands else Samples()


def modes_key(key: str) -> str:
    """Returns the key of the `BasisModes` of the basis or the eigenproblem with this key."""
    return f"{key}{_MODES}"


def rows_key(basis: str, block: int) -> str:
    return f"{basis}-rows-{block}"


def outputs_key(basis: str, outputs: object) -> str:
    """`outputs` is plain data, with all that their rows depend on besides the basis."""
    return f"{basis}{OUTPUTS}{digest(outputs)}"


def eigenproblem_key(basis: str, task: object) -> str:
    """`task` is plain data, with all that the eigenproblem depends on besides the basis."""
    return f"{basis}{_RATES}{digest(task)}"


def incomplete(known: Collection[str]) -> list[str]:
    """Returns the keys of the clusters' records that are of no use, since another is lost.

    Made again, a mode may change its sign. So a basis or an eigenproblem goes with its modes, and
    all that was projected on a basis goes with that.
    """

    def is_complete(key: str) -> bool:
        pairs = [key.partition("-")[0]]
        if _RATES in key:
            pairs.append(key.removesuffix(_MODES))
        return all(own in known and modes_key(own) in known for own in pairs)

    return sorted(key for key in known if key.startswith(CLUSTERS) and not is_complete(key))
