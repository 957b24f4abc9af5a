"""The model file: HDF5, with a JSON header and a checksum on every array."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcrom._files import Patient, replacing, writing
from hpcrom._json import Json, annotated_fields, from_json, to_json
from hpcrom._version import __version__
from hpcrom.errors import ModelFileError
from hpcrom.rom.data import SMALLEST_NORM, Cluster, CriticalStates, Cycle, ModelData, Snapshots
from hpcrom.rom.operators.hyper_reduced import QuadratureOperator, with_samples
from hpcrom.rom.operators.interface import ReducedOperator
from hpcrom.rom.operators.quadratics import Quadratics
from hpcrom.rom.operators.sampled_integrand import Samples
from hpcrom.rom.operators.tensor import TensorOperator
from hpcrom.study.domain import Array, Domain, Indices
from hpcrom.symbolic.expressions import Expression

FORMAT = "hpcrom-model"
VERSION = 7
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK = 2**16
"""The most values in a chunk of an array that grows with the mesh."""
_CLUSTER_ARRAYS = (
    "spans",
    "coordinates",
    "singular_values",
    "mixing",
    "norm",
    "loads",
    "unseen",
    "noise",
)


@dataclass(frozen=True)
class Layout:
    """Where the values of one Lagrange field sit.

    Attributes:
        components: 0 for a scalar.
        points: (nodes, dimension).
        cells: (cells, nodes per cell).
        reference: (nodes per cell, dimension), the nodes on the unit simplex or cube.
        coefficients, modes: on a mesh that moves, theta_k and the x_k side by side, (nodes, modes
            times dimension). The deformed points are sum_k theta_k x_k.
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

    def deformed(self, parameters: Mapping[str, float]) -> "Layout":
        """With the points of this shape."""
        if self.coefficients is None or self.modes is None:
            return self
        theta = np.array([coefficient(parameters) for coefficient in self.coefficients])
        points = theta @ self.modes.reshape(len(self.points), len(theta), -1)
        return replace(self, points=points, coefficients=None, modes=None)

    @property
    def tables(self) -> list[str]:
        """The names of its arrays that grow with the mesh."""
        return ["points", "cells", *["modes"] * (self.modes is not None)]


def write_model(
    path: Path, data: ModelData, layouts: list[Layout], modes: Callable[[int], Sequence[Any]]
) -> None:
    """`modes(k)` gives cluster k's stored modes, and those of the constraints, one to a row.

    These and the arrays of the layouts are copied in pieces, so any table will do that has a
    `shape`, a `dtype` and slices.
    """
    # Through a Python file: HDF5 then takes no lock, and a full disk raises an OSError.
    with (
        replacing(path) as scratch,
        Patient(scratch) as raw,
        h5py.File(raw, "w", libver=("v110", "v110")) as file,
    ):
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = VERSION
        header = {"written_by": __version__} | to_json(data) | to_json(data.domain)
        if any(cycles := [cluster.cycle for cluster in data.clusters]):
            header["cycles"] = to_json(cycles)
        header["equations"] = [cluster.operator.equations for cluster in data.clusters]
        header["sampled"] = isinstance(data.clusters[0].operator, QuadratureOperator)
        _put_json(file, "header", header)
        _put(file, "snapshots", _arrays(data.snapshots))
        _put(file, "critical", _arrays(data.critical))
        for k, cluster in enumerate(data.clusters):
            arrays = {name: getattr(cluster, name) for name in _CLUSTER_ARRAYS}
            arrays = {name: array for name, array in arrays.items() if array is not None}
            operator = cluster.operator
            if isinstance(operator, QuadratureOperator):
                facts, samples = operator.samples.stored()
                _put_json(file, f"integrands/{k}", facts)
                _put(file, f"samples/{k}", {str(i): array for i, array in enumerate(samples)})
                operator = operator.tensor
            _put(file, f"clusters/{k}", arrays | _operator_arrays(operator))
            _put(file, f"modes/{k}", dict(zip(("primal", "constraint"), modes(k), strict=True)))
        described = []
        for i, layout in enumerate(layouts):
            parts = {field.name: getattr(layout, field.name) for field in fields(layout)}
            _put(file, f"fields/{i}", {n: parts.pop(n) for n in (*layout.tables, "reference")})
            described.append({n: to_json(part) for n, part in parts.items() if part is not None})
        _put_json(file, "layouts", described)


def read_model(path: Path) -> ModelData:
    with _opened(path) as file:
        header = _json(file, "header")
        domain, clusters = from_json(Domain, header), []
        formulas = [Expression.from_stored(tree) for tree in header["coefficients"]]
        sampled = header.get("sampled", "integrands" in file or file.attrs["version"] == 4)
        for k, equations in enumerate(header["equations"]):
            arrays = _get(file, f"clusters/{k}")
            rows, recovery = (_quadratics(arrays, name) for name in ("tensor", "recovery"))
            tensor = TensorOperator(domain, formulas, equations, rows, arrays.pop("lift"), recovery)
            samples = _samples(file, k) if sampled else Samples()
            operator = with_samples(tensor, samples, arrays["spans"])
            # Format 1 has no offsets or scales, so its bases are orthonormal in L2.
            arrays.setdefault("norm", np.eye(operator.size)[1:])
            arrays.pop("calibration", None)  # Of the estimate of formats 4 to 6.
            cycle = header["cycles"][k] if "cycles" in header else None
            clusters.append(Cluster(operator, **arrays, cycle=cycle and from_json(Cycle, cycle)))
        if "floors" in header:
            critical = from_json(CriticalStates, _get(file, "critical"))
        else:
            largest = np.linalg.norm(clusters[0].coordinates[:, 1:], axis=1).max()
            floor = float(SMALLEST_NORM * largest) or 1.0
            critical = CriticalStates.none(len(domain))
            header["floors"] = {"state": floor, "norm": floor, "fields": {}}
        tables = {"snapshots": from_json(Snapshots, _get(file, "snapshots")), "critical": critical}
        return from_json(ModelData, header, domain=domain, clusters=clusters, **tables)


def mark_as_failed(path: Path, cause: str) -> None:
    """Record in the file why its model is not to be trusted."""
    with writing(path), path.open("r+b") as raw:
        with h5py.File(raw, "r+") as file:
            file.attrs["failure"] = np.bytes_(cause.encode())
        raw.flush()
        os.fsync(raw.fileno())


def read_failure(path: Path) -> str | None:
    """What `mark_as_failed` has recorded, if anything."""
    with _opened(path) as file:
        return bytes(file.attrs["failure"]).decode() if "failure" in file.attrs else None


def check_model_file(path: Path, identity: str) -> None:
    """Raises unless it is this model, and each of its arrays matches its checksum."""
    with _opened(path, identity) as file:
        file.visititems(lambda _, item: _read_through(item))


def _read_through(item: Any) -> None:
    if isinstance(item, h5py.Dataset):
        for piece in item.iter_chunks() if item.chunks else [()]:
            item[piece]


def read_modes(path: Path, identity: str, cluster: int) -> tuple[Array, Array]:
    with _opened(path, identity) as file:
        arrays = _get(file, f"modes/{cluster}")
        return arrays["primal"], arrays["constraint"]


def combine_modes(
    path: Path, identity: str, cluster: int, amplitudes: Sequence[Array], columns: slice
) -> Array:
    """These columns of the modes and then of the constraints' modes, times their amplitudes."""
    values = np.zeros(columns.stop - columns.start)
    with _opened(path, identity) as file:
        first = 0
        for name, factors in zip(("primal", "constraint"), amplitudes, strict=True):
            modes = file[f"modes/{cluster}/{name}"]
            low, high = max(columns.start, first), min(columns.stop, first + modes.shape[1])
            for j in np.flatnonzero(factors).tolist() if low < high else []:
                mode = modes[j, low - first : high - first]
                values[low - columns.start : high - columns.start] += factors[j] * mode
            first += modes.shape[1]
    return values


def read_field_names(path: Path, identity: str) -> list[str]:
    with _opened(path, identity) as file:
        return [parts["name"] for parts in _json(file, "layouts")]


def read_layouts(path: Path, identity: str) -> list[Layout]:
    with _opened(path, identity) as file:
        described = _json(file, "layouts")
        for parts in (parts for parts in described if "coefficients" in parts):
            parts["coefficients"] = [*map(Expression.from_stored, parts["coefficients"])]
        return [Layout(**parts, **_get(file, f"fields/{i}")) for i, parts in enumerate(described)]


def _operator_arrays(operator: ReducedOperator) -> dict[str, np.ndarray]:
    assert isinstance(operator, TensorOperator)
    arrays: dict[str, np.ndarray] = {"lift": operator.lift}
    for name, rows in (("tensor", operator.rows), ("recovery", operator.recovery)):
        arrays |= {f"{name}-{part}": a for part, a in _arrays(rows).items() if a is not None}
    # Only Oseen iteration tells x_j x_k from x_k x_j, so the recovery keeps one triangle.
    (j, k), quadratic = np.triu_indices(operator.size), operator.recovery.quadratic
    arrays["recovery-quadratic"] = quadratic[..., j, k] + quadratic[..., k, j] * (j < k)
    return arrays


def _quadratics(arrays: Json, name: str) -> Quadratics:
    """Takes them out of the arrays. Formats 1 and 2 have one tensor, with all its zeros."""
    if name in arrays:
        return Quadratics.from_tensor(arrays.pop(name))
    weights = arrays.pop(f"{name}-weights", None)
    parts = "linear", "quadratic", "coefficients"
    linear, quadratic, coefficients = (arrays.pop(f"{name}-{part}") for part in parts)
    if quadratic.ndim == 3:
        triangle, quadratic = quadratic, np.zeros((*quadratic.shape[:2], *linear.shape[2:] * 2))
        quadratic[(..., *np.triu_indices(linear.shape[2]))] = triangle
    return Quadratics(linear, quadratic, coefficients, weights)


def _samples(file: Any, k: int) -> Samples:
    arrays = _get(file, f"samples/{k}")
    facts = _json(file, f"integrands/{k}")
    return Samples.of(facts, [arrays[str(i)] for i in range(len(arrays))])


def _arrays(table: object) -> dict[str, np.ndarray]:
    kind: type = type(table)
    return {key.name: getattr(table, field.name) for field, _, key in annotated_fields(kind)}


def _put(file: Any, group: str, arrays: Mapping[str, Any]) -> None:
    for name, array in arrays.items():
        path, shape = f"{group}/{name}", array.shape
        if 0 in shape:
            file.create_dataset(path, shape, array.dtype)
            continue
        chunks = shape
        if group.startswith("modes"):
            chunks = 1, min(shape[1], _CHUNK)
        elif group.startswith("fields"):
            chunks = min(shape[0], _CHUNK // shape[1] + 1), shape[1]
        dataset = file.create_dataset(path, shape, array.dtype, chunks=chunks, fletcher32=True)
        for piece in dataset.iter_chunks():
            dataset[piece] = array[piece]


def _get(file: Any, group: str) -> Json:
    # Not items(), which gives None for a damaged member.
    return {name: file[f"{group}/{name}"][()] for name in file[group]}


def _put_json(file: Any, name: str, value: Any) -> None:
    _put(file, "", {name: np.frombuffer(json.dumps(value).encode(), np.uint8)})


def _json(file: Any, name: str) -> Any:
    return json.loads(file[name][()].tobytes())


@contextmanager
def _opened(path: Path, identity: str | None = None) -> Iterator[Any]:
    try:
        with path.open("rb") as raw:
            start = raw.read(len(_SIGNATURE))
    except OSError as error:
        raise ModelFileError(f"cannot read {path}: {os.strerror(error.errno or 0)}") from None
    if start != _SIGNATURE:
        raise ModelFileError(f"{path} is not a model file of hpcrom")
    try:
        # Through a Python file: HDF5 then takes no lock, whoever else has the file open.
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            if np.asarray(file.attrs.get("format", "")).tobytes() != FORMAT.encode():
                raise ModelFileError(f"{path} is not a model file of hpcrom")
            if (version := int(file.attrs["version"])) > VERSION:
                raise ModelFileError(
                    f"{path} has format {version}, and hpcrom {__version__} reads up to "
                    f"{VERSION}; install a newer hpcrom"
                )
            if identity is not None and _json(file, "header")["identity"] != identity:
                raise ModelFileError(f"{path} has changed since it was loaded; load it again")
            yield file
    except ModelFileError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise ModelFileError(f"{path} is truncated or damaged; copy or write it again") from error
