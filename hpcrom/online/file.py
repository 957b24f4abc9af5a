"""The model file: HDF5, with a JSON header and a checksum on every array."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcrom._files import Patient, replacing
from hpcrom._version import __version__
from hpcrom.errors import ModelFileError
from hpcrom.online.data import (
    Branch,
    Cluster,
    CriticalStates,
    FieldFloor,
    Floors,
    ModelData,
    Output,
    Snapshots,
)
from hpcrom.online.regions import Region
from hpcrom.online.selection import Selector
from hpcrom.online.system import System
from hpcrom.study.domain import Array, Domain, Indices, Parameter
from hpcrom.study.expressions import Expression

FORMAT = "hpcrom-model"
VERSION = 2
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CLUSTER_ARRAYS = ("spans", "coordinates", "singular_values", "mixing", "recovery", "norm")


@dataclass(frozen=True)
class Layout:
    """Where the values of one Lagrange field sit.

    Attributes:
        components: 0 for a scalar.
        points: (nodes, dimension).
        cells: (cells, nodes per cell).
        reference: (nodes per cell, dimension), the nodes on the unit simplex or cube.
    """

    name: str
    components: int
    constraint: bool
    cell: str
    degree: int
    points: Array
    cells: Indices
    reference: Array


def write_model(
    path: Path, data: ModelData, layouts: list[Layout], modes: Callable[[int], tuple[Array, Array]]
) -> None:
    """`modes(k)` gives cluster k's stored modes, and those of the constraints, one to a row."""
    # Through a Python file: HDF5 then takes no lock, and a full disk raises an OSError.
    with (
        replacing(path) as scratch,
        Patient(scratch) as raw,
        h5py.File(raw, "w", libver=("v110", "v110")) as file,
    ):
        file.attrs["format"], file.attrs["version"] = np.bytes_(FORMAT), VERSION
        _put_json(file, "header", _header(data))
        _put(file, "snapshots", asdict(data.snapshots))
        _put(file, "critical", asdict(data.critical))
        for k, cluster in enumerate(data.clusters):
            arrays = {name: getattr(cluster, name) for name in _CLUSTER_ARRAYS}
            system = {"tensor": cluster.system.tensor, "lift": cluster.system.lift}
            _put(file, f"clusters/{k}", arrays | system)
            _put(file, f"modes/{k}", dict(zip(("primal", "constraint"), modes(k), strict=True)))
        described = []
        for i, layout in enumerate(layouts):
            parts = {field.name: getattr(layout, field.name) for field in fields(layout)}
            _put(file, f"fields/{i}", {n: parts.pop(n) for n in ("points", "cells", "reference")})
            described.append(parts)
        _put_json(file, "layouts", described)


def read_model(path: Path) -> ModelData:
    with _opened(path) as file:
        header = _json(file, "header")
        # Format 1 has no offsets, scales or critical states.
        clusters, first_format = [], "floors" not in header
        for k, equations in enumerate(header["equations"]):
            arrays = _get(file, f"clusters/{k}")
            system = System(arrays.pop("tensor"), arrays.pop("lift"), equations)
            if first_format:
                arrays["norm"] = np.eye(system.size)[1:]
            clusters.append(Cluster(system, **arrays))
        if first_format:
            floors = Floors.plain(clusters[0].coordinates)
            critical = CriticalStates.none(len(header["parameters"]))
        else:
            by_field = {n: FieldFloor(**floor) for n, floor in header["floors"]["fields"].items()}
            floors = Floors(**header["floors"] | {"fields": by_field})
            critical = CriticalStates(**_get(file, "critical"))
        return ModelData(
            header["name"],
            header["identity"],
            header["unknowns"],
            Domain(tuple(Parameter(**parameter) for parameter in header["parameters"])),
            [Expression.from_lists(tree) for tree in header["coefficients"]],
            [
                Output(output["name"], Expression.from_lists(output["scale"]), output["norm"])
                for output in header["outputs"]
            ],
            [
                Branch(
                    branch["name"],
                    Region.from_json(branch["region"]),
                    {key: Selector.from_json(value) for key, value in branch["selectors"].items()},
                )
                for branch in header["branches"]
            ],
            header["bifurcations"],
            Snapshots(**_get(file, "snapshots")),
            clusters,
            header["defaults"],
            floors,
            critical,
        )


def read_modes(path: Path, identity: str, cluster: int) -> tuple[Array, Array]:
    with _opened(path, identity) as file:
        arrays = _get(file, f"modes/{cluster}")
        return arrays["primal"], arrays["constraint"]


def read_layouts(path: Path, identity: str) -> list[Layout]:
    with _opened(path, identity) as file:
        described = _json(file, "layouts")
        return [Layout(**parts, **_get(file, f"fields/{i}")) for i, parts in enumerate(described)]


def _header(data: ModelData) -> dict[str, Any]:
    return {
        "written_by": __version__,
        "name": data.name,
        "identity": data.identity,
        "unknowns": data.unknowns,
        "parameters": [asdict(parameter) for parameter in data.domain.parameters],
        "coefficients": [coefficient.tree for coefficient in data.coefficients],
        "outputs": [{"name": o.name, "scale": o.scale.tree, "norm": o.norm} for o in data.outputs],
        "branches": [
            {
                "name": branch.name,
                "region": branch.region.to_json(),
                "selectors": {key: value.to_json() for key, value in branch.selectors.items()},
            }
            for branch in data.branches
        ],
        "bifurcations": data.bifurcations,
        "equations": [cluster.system.equations for cluster in data.clusters],
        "defaults": data.defaults,
        "floors": asdict(data.floors),
    }


def _put(file: Any, group: str, arrays: Mapping[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        chunks = (1, array.shape[1]) if group.startswith("modes") else array.shape
        options = {"fletcher32": True, "chunks": chunks} if array.size else {}
        file.create_dataset(f"{group}/{name}", data=array, **options)


def _get(file: Any, group: str) -> dict[str, Any]:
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
