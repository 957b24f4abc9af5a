"""Turns a reduced model into the plain data of its file, and back.

`formats.model_file` reads and writes that data, and upgrades an earlier version. What grows with
the mesh, which is the modes and the layouts of the fields, is read only on request.

A model consists of clusters. Each has a reduced basis, and an operator that evaluates functions of
the reduced state x, which holds the amplitudes in that basis. These functions, or "rows", are the
projected equations and the quantities for the error estimate and the outputs. Their part that is
quadratic in x is a tensor, and any other part is a weighted sum of "samples", which are integrands
at a few points of the mesh. The "primal" modes are those of the fields that x carries. The
"constraint" modes are those of the multipliers, such as the pressure, whose amplitudes are the
operator's `recovery` rows. A model's `identity` is a digest that ties the file to the run that
wrote it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcrom._json import Json, annotated_fields, from_json, to_json
from hpcrom._version import __version__
from hpcrom.formats import model_file
from hpcrom.rom.data import Cluster, CriticalStates, Cycle, ModelData, Snapshots
from hpcrom.rom.operators.hyper_reduced import QuadratureOperator, with_samples
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.sampled_integrand import Samples
from hpcrom.rom.operators.tensor import TensorOperator
from hpcrom.rom.sheets.atlas import Atlas
from hpcrom.rom.stability.eigenproblem import Eigenproblem
from hpcrom.study.domain import Array, Domain, Indices
from hpcrom.symbolic.expressions import Expression

_CLUSTER_ARRAYS = (
    "spans",
    "coordinates",
    "singular_values",
    "mixing",
    "norm",
    "loads",
    "unseen",
    "noise",
    "frame",
)
"""The attributes of a `Cluster` that are stored under their own names, unless they are None."""
_EIGENMODES = "eigen"
"""The name of a cluster's basis of eigenmodes, which has the columns of both `_KINDS_OF_MODES`."""
_KINDS_OF_MODES = ("primal", "constraint")
"""A cluster has modes of the fields that a reduced state carries, and modes of the multipliers."""


@dataclass(frozen=True)
class Layout:
    """Where the values of one Lagrange field sit.

    Attributes:
        components: the number of its components, or 0 for a scalar.
        constraint: whether the field is a multiplier, such as a pressure.
        cell, degree: the name of the cells' shape, and the polynomial degree on them.
        points: (nodes, dimension), the places of the nodes.
        cells: (cells, nodes per cell), the numbers of each cell's nodes.
        reference: (nodes per cell, dimension), the nodes on the unit simplex or cube.
        coefficients, modes: on a mesh that moves, the deformed points are sum_k theta_k x_k.
            These are the formulas theta_k, and the x_k side by side, (nodes, modes * dimension).
        position: its place in the order in which the problem stated its fields. The file has an
            order of its own, with the multipliers last.
    """

    name: str
    components: int
    constraint: bool
    cell: str
    degree: int
    points: Array
    cells: Indices
    reference: Array
    coefficients: list[Expression] | None = None
    modes: Array | None = None
    position: int = 0

    def deformed(self, parameters: Mapping[str, float]) -> "Layout":
        """Return the layout whose points are sum_k theta_k x_k, at these parameters.

        A layout on a mesh that does not move is returned as it is.
        """
        if self.coefficients is None or self.modes is None:
            return self
        theta = np.array([coefficient(parameters) for coefficient in self.coefficients])
        points = theta @ self.modes.reshape(len(self.points), len(theta), -1)
        return replace(self, points=points, coefficients=None, modes=None)

    @property
    def tables(self) -> list[str]:
        """The names of its arrays that grow with the mesh."""
        if self.modes is None:
            return ["points", "cells"]
        return ["points", "cells", "modes"]


def write_model(
    path: Path, data: ModelData, layouts: list[Layout], modes: Callable[[int], Sequence[Any]]
) -> None:
    """Write the model file, which appears whole or not at all.

    `modes(k)` gives two matrices for cluster k, with a mode in each row: those of the fields that
    a reduced state carries, and those of the multipliers. A cluster with an eigenproblem has
    a third, with the basis of its eigenmodes. These and the arrays of the layouts are copied in
    pieces, so any table will do that has a `shape`, a `dtype` and slices.
    """
    header = {"written_by": __version__} | to_json(data) | to_json(data.domain)
    header["cycles"] = to_json([cluster.cycle for cluster in data.clusters])
    problems = [cluster.eigenproblem for cluster in data.clusters]
    header["eigenproblems"] = [problem and problem.stored()[0] for problem in problems]
    header["equations"] = [cluster.operator.equations for cluster in data.clusters]
    header["sampled"] = isinstance(data.clusters[0].operator, QuadratureOperator)
    with model_file.creating(path) as file:
        model_file.write_json(file, "header", header)
        model_file.write_arrays(file, "snapshots", _arrays_of(data.snapshots))
        model_file.write_arrays(file, "critical", _arrays_of(data.critical))
        for k, cluster in enumerate(data.clusters):
            _write_cluster(file, k, cluster)
            tables = dict(zip((*_KINDS_OF_MODES, _EIGENMODES), modes(k), strict=False))
            model_file.write_arrays(file, f"modes/{k}", tables)
        for i, atlas in enumerate(data.atlases):
            model_file.write_arrays(file, f"atlases/{i}", atlas.stored())
        _write_layouts(file, layouts)


def _write_cluster(file: Any, k: int, cluster: Cluster) -> None:
    """Write the operator and the small arrays of cluster k, but not its modes.

    The group "clusters/k" gets the `_CLUSTER_ARRAYS`, the matrix `lift` that gives the prescribed
    amplitudes of the boundary values, and the arrays of the rows, as "tensor-*" and "recovery-*".
    Samples, if the operator has any, go to "integrands/k" as JSON and to "samples/k" as arrays.
    The arrays of an eigenproblem go to "eigenproblems/k".
    """
    if cluster.eigenproblem is not None:
        model_file.write_arrays(file, f"eigenproblems/{k}", cluster.eigenproblem.stored()[1])
    operator = cluster.operator
    if isinstance(operator, QuadratureOperator):
        facts, matrices = operator.samples.stored()
        numbered = {str(i): matrix for i, matrix in enumerate(matrices)}
        model_file.write_json(file, f"integrands/{k}", facts)
        model_file.write_arrays(file, f"samples/{k}", numbered)
        operator = operator.tensor
    assert isinstance(operator, TensorOperator)

    arrays = {name: getattr(cluster, name) for name in _CLUSTER_ARRAYS}
    arrays["lift"] = operator.lift
    for name, rows in (("tensor", operator.rows), ("recovery", operator.recovery)):
        arrays |= {f"{name}-{part}": array for part, array in _arrays_of(rows).items()}
    # The recovery is never linearized with one factor frozen, so x_j x_k and x_k x_j are merged.
    arrays["recovery-quadratic"] = _to_triangle(operator.recovery.quadratic)
    present = {name: array for name, array in arrays.items() if array is not None}
    model_file.write_arrays(file, f"clusters/{k}", present)


def _write_layouts(file: Any, layouts: list[Layout]) -> None:
    """Write the arrays of field i into the group "fields/i", and all else as one JSON list."""
    described = []
    for i, layout in enumerate(layouts):
        parts = {field.name: getattr(layout, field.name) for field in fields(layout)}
        arrays = {name: parts.pop(name) for name in (*layout.tables, "reference")}
        model_file.write_arrays(file, f"fields/{i}", arrays)
        described.append({name: to_json(part) for name, part in parts.items() if part is not None})
    model_file.write_json(file, "layouts", described)


def _arrays_of(table: object) -> dict[str, Any]:
    """Return the attributes of a dataclass of arrays, by the names under which they are stored."""
    kind: type = type(table)
    return {key.name: getattr(table, field.name) for field, _, key in annotated_fields(kind)}


def _to_triangle(square: Array) -> Array:
    """Pack the quadratic forms x^T S x, with S as (..., n, n), into (..., n (n + 1) / 2).

    The entries are the coefficients of x_j x_k for j <= k, row by row: S_jk + S_kj, or S_jj.
    """
    j, k = np.triu_indices(square.shape[-1])
    return np.asarray(square[..., j, k] + np.where(j < k, square[..., k, j], 0.0))


def _from_triangle(triangle: Array, size: int) -> Array:
    """Return upper triangular matrices, (..., size, size), from what `_to_triangle` gave."""
    square = np.zeros((*triangle.shape[:-1], size, size))
    j, k = np.triu_indices(size)
    square[..., j, k] = triangle
    return square


def read_model(path: Path) -> ModelData:
    """Read all of a model but its modes and layouts. Raises ModelFileError for a bad file."""
    with model_file.opened(path) as file:
        contents = model_file.read_contents(file)
        header = contents["header"]
        domain = from_json(Domain, header)
        formulas = [Expression.from_stored(tree) for tree in header["coefficients"]]
        count = len(header["equations"])
        atlases = contents.get("atlases", {})
        return from_json(
            ModelData,
            header,
            domain=domain,
            clusters=[_cluster(contents, k, domain, formulas) for k in range(count)],
            snapshots=from_json(Snapshots, contents["snapshots"]),
            critical=from_json(CriticalStates, contents["critical"]),
            atlases=[Atlas.of(atlases[str(i)]) for i in range(len(atlases))],
        )


def _cluster(contents: Json, k: int, domain: Domain, formulas: list[Expression]) -> Cluster:
    """Build cluster k from a file's contents, as the inverse of `_write_cluster`.

    `formulas` are the functions of the parameters that multiply the terms of its rows.
    """
    header = contents["header"]
    arrays = contents["clusters"][str(k)]
    size = arrays["tensor-linear"].shape[2]
    arrays["recovery-quadratic"] = _from_triangle(arrays["recovery-quadratic"], size)
    rows = _quadratics(arrays, "tensor")
    recovery = _quadratics(arrays, "recovery")
    equations = header["equations"][k]
    tensor = TensorOperator(domain, formulas, equations, rows, arrays["lift"], recovery)

    samples = Samples()
    if header["sampled"]:
        numbered = contents["samples"][str(k)]
        matrices = [numbered[str(i)] for i in range(len(numbered))]
        samples = Samples.of(contents["integrands"][str(k)], matrices)

    eigenproblem = None
    if str(k) in contents.get("eigenproblems", {}):
        facts = header["eigenproblems"][k]
        eigenproblem = Eigenproblem.of(facts, contents["eigenproblems"][str(k)])

    cycle = header["cycles"][k]
    return Cluster(
        operator=with_samples(tensor, samples, arrays["spans"]),
        eigenproblem=eigenproblem,
        cycle=None if cycle is None else from_json(Cycle, cycle),
        **{name: arrays[name] for name in _CLUSTER_ARRAYS if name in arrays},
    )


def _quadratics(arrays: Json, name: str) -> Quadratics:
    """Return the rows whose parts are the arrays "NAME-linear", "NAME-quadratic" and so on."""
    return Quadratics(
        linear=arrays[f"{name}-linear"],
        quadratic=arrays[f"{name}-quadratic"],
        coefficients=arrays[f"{name}-coefficients"],
        weights=arrays.get(f"{name}-weights"),
    )


def read_modes(path: Path, identity: str, cluster: int) -> tuple[Array, Array]:
    """Return the two matrices of a cluster's modes, as `write_model` was given them.

    Like the readers below, it raises ModelFileError unless the file's model has this `identity`.
    """
    with model_file.opened(path, identity) as file:
        return file[f"modes/{cluster}/primal"][()], file[f"modes/{cluster}/constraint"][()]


def read_eigenmodes(path: Path, identity: str, cluster: int) -> Array:
    """Return the basis of a cluster's eigenmodes, with a vector of all fields in each row."""
    with model_file.opened(path, identity) as file:
        return np.asarray(file[f"modes/{cluster}/{_EIGENMODES}"][()])


def combine_modes(
    path: Path, identity: str, cluster: int, amplitudes: Sequence[Array], columns: slice, rows: int
) -> Array:
    """Return the entries `columns` of sum_j (a_j P_j, b_j C_j), and read no others.

    P_j and C_j are the modes in the cluster's two matrices, and a and b are the two `amplitudes`.
    Each mode has so many `rows`, one for each Fourier coefficient, and so has the result.
    """
    values = np.zeros((rows, columns.stop - columns.start))
    with model_file.opened(path, identity) as file:
        offset = 0
        for kind, factors in zip(_KINDS_OF_MODES, amplitudes, strict=True):
            modes = file[f"modes/{cluster}/{kind}"]
            low = max(columns.start, offset)
            high = min(columns.stop, offset + modes.shape[1])
            if low < high:
                wanted = values[:, low - columns.start : high - columns.start]
                stored = slice(low - offset, high - offset)
                for j in np.flatnonzero(factors).tolist():
                    wanted += factors[j] * modes[j * rows : (j + 1) * rows, stored]
            offset += modes.shape[1]
    return values


def read_field_names(path: Path, identity: str) -> list[str]:
    """Return the names of the fields in the file's order, without reading their layouts."""
    with model_file.opened(path, identity) as file:
        return [facts["name"] for facts in model_file.read_layout_facts(file)]


def read_layouts(path: Path, identity: str) -> list[Layout]:
    """Return the layout of each field, in the file's order."""
    layouts = []
    with model_file.opened(path, identity) as file:
        for i, facts in enumerate(model_file.read_layout_facts(file)):
            if "coefficients" in facts:
                facts["coefficients"] = list(map(Expression.from_stored, facts["coefficients"]))
            layouts.append(Layout(**facts, **model_file.read_arrays(file, f"fields/{i}")))
    return layouts
