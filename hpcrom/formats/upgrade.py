"""Brings what earlier releases stored up to today's format. No other module knows their formats.

Each step takes plain data, which is JSON values and NumPy arrays, and changes it in place. The
steps run when a file is opened, and in memory, so a read-only file opens like any other. A step
imports nothing of the code that uses the data, since that code may change and the old files do not.

    release    model file      run folder
    first      1               1
    0.1.0      3, 4, 5 or 6    6

Release 0.1.0 gave a model the lowest of four numbers that covered its features, so those four are
one format. Run folders 3 to 5 have the layout of 6. Version 2 was in no release, and is refused.
"""

import hashlib
import io
import json
import math
from collections import defaultdict
from contextlib import suppress
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import poly2cheb

from hpcrom._json import Json
from hpcrom._version import __version__

VERSION = 7
"""The version of the model files, the run folders and the records that are written today."""

_UNRELEASED = 2


def refusal(path: Path, version: int) -> str | None:
    """Say why a model file or a run folder of this version cannot be opened, or return None."""
    if version > VERSION:
        return (
            f"{path} has format {version}, and hpcrom {__version__} reads up to {VERSION}; "
            "install a newer hpcrom"
        )
    if version == _UNRELEASED:
        return (
            f"{path} has format {version}, which no release of hpcrom wrote; "
            "run its study again in a new folder"
        )
    return None


# Model files


def upgrade_model(contents: Json, version: int) -> None:
    """Upgrade the contents of a model file, as `model_file.read_contents` describes them."""
    if version < 3:
        _model_1_to_6(contents)
    if version < 7:
        _model_6_to_7(contents)


def upgrade_layouts(layouts: list[Json], version: int) -> None:
    """Upgrade the descriptions of a model's fields, which are read apart from its contents."""
    if version < 7:
        for position, layout in enumerate(layouts):
            layout["position"] = position


def _model_6_to_7(contents: Json) -> None:
    """Write out what the earlier versions left out unless a model used it."""
    header = contents["header"]
    header["sampled"] = "integrands" in contents
    header.setdefault("cycles", [None] * len(header["equations"]))
    for integrands in contents.get("integrands", {}).values():
        integrands.setdefault("exponents", [None] * len(integrands["outputs"]))
    for cluster in contents["clusters"].values():
        cluster.pop("calibration", None)  # It served an error estimate that has been replaced.


_SMALLEST_NORM_1 = 1e-9
"""Version 1 took errors relative to at least this share of the largest state."""
_STRETCH_1 = 0.4
"""Version 1 interpolated first guesses with this weight on each fixed parameter."""


def _model_1_to_6(contents: Json) -> None:
    """Version 1 has no offsets, scales, critical states or critical surfaces."""
    header = contents["header"]
    dimension = len(header["parameters"])
    for cluster in contents["clusters"].values():
        _split_tensors(cluster)
        # Without offsets and scales, each basis is orthonormal in L2.
        cluster["norm"] = np.eye(cluster["tensor-linear"].shape[2])[1:]

    states = contents["clusters"]["0"]["coordinates"][:, 1:]
    floor = float(_SMALLEST_NORM_1 * np.linalg.norm(states, axis=1).max()) or 1.0
    header["floors"] = {"state": floor, "norm": floor, "fields": {}}
    contents["critical"] = {
        "units": np.empty((0, dimension)),
        "branches": np.empty(0, np.int64),
        "lines": np.empty(0, np.int64),
    }

    regions = {branch["name"]: branch["region"] for branch in header["branches"]}
    if header["bifurcations"]:
        header["surfaces"] = _critical_surfaces(header, regions)
    for branch in header["branches"]:
        branch_points = _branch_points(header, regions, branch["name"])
        branch["region"] = _region(regions[branch["name"]], branch_points)
        if dimension > 1:
            branch["stretch"] = [1.0] + [_STRETCH_1] * (dimension - 1)


def _split_tensors(cluster: Json) -> None:
    """Split each tensor T of the rows sum_q theta_q sum_jk T[q, i, j, k] x_j x_k.

    Since x_0 = 1, the entries with j = 0 are the linear part. The quadratic part keeps only the
    coefficients q, and the leading rows i, that have an entry. That of the rows which recover the
    multipliers is stored as the upper triangle in (j, k).
    """
    for name in ("tensor", "recovery"):
        tensor = cluster.pop(name)
        cluster[f"{name}-linear"] = tensor[:, :, 0].copy()
        tensor[:, :, 0] = 0
        used = tensor.any(axis=(2, 3))
        coefficients = np.flatnonzero(used.any(axis=1))
        last_row = np.flatnonzero(used.any(axis=0)).max(initial=-1)
        cluster[f"{name}-quadratic"] = tensor[coefficients, : last_row + 1]
        cluster[f"{name}-coefficients"] = coefficients
    square = cluster["recovery-quadratic"]
    j, k = np.triu_indices(square.shape[-1])
    cluster["recovery-quadratic"] = square[..., j, k] + np.where(j < k, square[..., k, j], 0.0)


# In version 1 a "curve" gives the first parameter, lam, as a polynomial in the fixed parameters p.
# All are scaled to [0, 1]. It is a list of the coefficients of prod_i (2 p_i - 1)^k_i, for the
# rows k of `_exponents`. A region has a curve for each end, and one for each change of stability.

_ON_CURVE = 1e-6
"""A bifurcation lies on a curve if their values of lam differ by no more than this."""
_MISFIT = 1e-3
"""A curve may reach this far into a slice on which its bifurcation was not found."""


def _exponents(degree: int, dimension: int) -> np.ndarray:
    """Return all combinations of exponents up to `degree`, as (terms, dimension)."""
    rows = list(product(range(degree + 1), repeat=dimension))
    return np.array(rows, np.int64).reshape(len(rows), dimension)


def _powers(fixed: Any, degree: int) -> np.ndarray:
    """Return the terms of a curve at the points `fixed`, as (points, terms)."""
    centred = 2 * np.array(fixed, float) - 1
    return np.asarray(np.prod(centred[:, None] ** _exponents(degree, centred.shape[1]), axis=2))


def _as_surfaces(curves: Any, degree: int, dimension: int) -> Json:
    """Return curves as today's surfaces, whose terms are products of Chebyshev polynomials."""
    one_axis = np.zeros((degree + 1, degree + 1))
    for power in range(degree + 1):
        one_axis[power, : power + 1] = poly2cheb([0] * power + [1])
    to_chebyshev: np.ndarray = np.ones((1, 1))
    for _ in range(dimension):
        to_chebyshev = np.kron(to_chebyshev, one_axis)
    middles = np.array(curves) @ to_chebyshev
    return {
        "exponents": _exponents(degree, dimension),
        "middles": middles,
        "gaps": np.zeros_like(middles),
        "sheets": np.zeros(len(middles)),
    }


def _region(old: Json, branch_points: list[list[float]]) -> Json:
    """Return today's region of a branch. `branch_points` are the curves at which others leave it.

    Version 1 lists the curves of the changes of stability for each slice. Today there is one list
    of surfaces, and a pattern says by how much the number of growing modes changes across each.
    """
    curves = list(old["ends"])

    def number_of(curve: list[float]) -> int:
        if curve not in curves[2:]:
            curves.append(curve)
        return curves.index(curve, 2)

    critical = [end for end in (0, 1) if old["singular"][end]]
    critical += [number_of(curve) for curve in branch_points]
    patterns: list[Json] = []
    seen = []
    changes: list[list[float]]
    for stable, changes in zip(old["starts_stable"] or [True], old["changes"] or [[]], strict=True):
        growing = 0 if stable else 1
        jumps = [[number_of(curve), (-1) ** (k + growing)] for k, curve in enumerate(changes)]
        # A region looks only at the surfaces that its patterns name.
        jumps += [[number_of(curve), 0] for curve in branch_points]
        pattern = {"lows": [0], "highs": [1], "growing": growing, "jumps": jumps}
        if pattern not in patterns:
            patterns.append(pattern)
        seen.append(patterns.index(pattern))
    return old | {
        "surfaces": _as_surfaces(curves, old["degree"], len(old["lines"][0])),
        "patterns": patterns,
        "sites": old["lines"],
        "seen": seen,
        "knows_stability": bool(old["starts_stable"]),
        "critical": critical,
        "cautious": False,
    }


def _branch_points(header: Json, regions: Json, name: str) -> list[list[float]]:
    """Return the ends of the other branches that pass through a bifurcation of this one.

    Version 1 knows the curve of a branch point only as the end of the branch that leaves it. With
    one parameter no curve is needed, since the listed points say all.
    """
    own = [
        _scaled(header["parameters"], found["parameters"])
        for found in header["bifurcations"]
        if found["branch"] == name and found["kind"] != "hopf"
    ]
    if len(header["parameters"]) == 1 or not own:
        return []
    points = np.array(own)
    curves = []
    for region in (region for other, region in regions.items() if other != name):
        terms = _powers(points[:, 1:], region["degree"])
        for curve, singular in zip(region["ends"], region["singular"], strict=True):
            if singular and (np.abs(terms @ curve - points[:, 0]) <= _ON_CURVE).any():
                curves.append(curve)
    return curves


def _critical_surfaces(header: Json, regions: Json) -> Json:
    """Return curves through the listed bifurcations, as today's critical surfaces."""
    degree = max(region["degree"] for region in regions.values())
    slices = np.unique(np.vstack([region["lines"] for region in regions.values()]), axis=0)
    terms = _powers(slices, degree)
    kinds = []
    branches = []
    curves = []
    log_frequencies = []
    holds = []
    for (branch, kind), by_slice in _bifurcations_by_slice(header, slices).items():
        low, high = np.array(regions[branch]["ends"]) @ terms.T
        for track in _tracks(by_slice):
            found_on = list(track)
            lams, frequencies = np.array(list(track.values())).T
            curve = _curve_through(slices[found_on], lams, degree)
            # A slice agrees with the curve if it has the bifurcation, or if the curve passes it by.
            agrees = (terms @ curve < low + _MISFIT) | (terms @ curve > high - _MISFIT)
            agrees[found_on] = True
            kinds.append(kind)
            branches.append(branch)
            curves.append(curve)
            log_frequencies.append(_curve_through(slices[found_on], np.log(frequencies), degree))
            holds.append(agrees)
    return {
        "kinds": kinds,
        "branches": branches,
        "places": _as_surfaces(curves, degree, slices.shape[1]),
        "frequencies": _as_surfaces(log_frequencies, degree, slices.shape[1]),
        "slices": slices,
        "holds": holds,
    }


_Critical = tuple[float, float]
"""The value of lam at a bifurcation, and its frequency, which is 1 if it has none."""


def _bifurcations_by_slice(
    header: Json, slices: np.ndarray
) -> dict[tuple[str, str], dict[int, list[_Critical]]]:
    """Sort the listed bifurcations by their branch and kind, and then by the number of a slice."""
    groups: dict[tuple[str, str], dict[int, list[_Critical]]] = {}
    for found in header["bifurcations"]:
        lam, *fixed = _scaled(header["parameters"], found["parameters"])
        group = groups.setdefault((found["branch"], found["kind"]), defaultdict(list))
        group[_nearest(slices, fixed)].append((lam, found.get("frequency") or 1.0))
    return groups


def _tracks(by_slice: dict[int, list[_Critical]]) -> list[dict[int, _Critical]]:
    """Join bifurcations of one branch and kind across the slices. Return each curve's, by slice.

    They keep their order in lam. A slice with fewer of them than the fullest one has those to
    which its own are nearest.
    """
    fullest = np.sort([lam for lam, _ in max(by_slice.values(), key=len)])
    tracks: list[dict[int, _Critical]] = [{} for _ in fullest]
    for index, unsorted in by_slice.items():
        found = sorted(unsorted)
        choices = np.array(list(combinations(range(len(fullest)), len(found))))
        chosen = choices[_nearest(fullest[choices], [lam for lam, _ in found])]
        for number, point in zip(chosen, found, strict=True):
            tracks[number][index] = point
    return tracks


def _curve_through(fixed: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
    """Return the curve of the lowest total degree that has these values at the points `fixed`."""
    terms = _powers(fixed, degree)
    total_degrees = _exponents(degree, fixed.shape[1]).sum(axis=1)
    for highest in range(total_degrees.max() + 1):
        allowed = terms * (total_degrees <= highest)
        curve, _, rank, _ = np.linalg.lstsq(allowed, values, rcond=None)
        if rank == len(values):
            break
    return np.asarray(curve)


def _scaled(parameters: list[Json], point: dict[str, float]) -> list[float]:
    """Map a point to [0, 1] in each parameter, which has a `name`, `low`, `high` and `log`."""
    scaled = []
    for parameter in parameters:
        values = [parameter["low"], parameter["high"], point[parameter["name"]]]
        low, high, value = map(math.log, values) if parameter["log"] else values
        scaled.append((value - low) / (high - low))
    return scaled


def _nearest(rows: Any, point: list[float]) -> int:
    """Return the number of the row that is nearest to the point."""
    return int(np.linalg.norm(np.array(rows) - point, axis=1).argmin())


# Run folders and their records


def upgrade_header(header: Json) -> None:
    """Upgrade the content of run.json. Its `version` stays, and says what the folder holds."""
    if header["version"] < 7:
        # The other digests were of the problem's text. The signature has taken their place.
        digests = header["problem"]
        header["problem"] = {
            "mesh and materials": digests.get("mesh"),
            "parameter names": digests.get("parameter names"),
        }


def has_seal_of_version_1(head: bytes, rest: io.FileIO) -> bool:
    """Tell whether a record is sealed as in version 1, by one checksum of all after its `head`."""
    checksum = hashlib.file_digest(rest, "sha256").hexdigest()
    return head == f"hpcrom sha256 {checksum}\n".encode().ljust(512)


def upgrade_record(facts: Json, version: int | None, folder: Path) -> None:
    """Upgrade the facts of a record in this run folder.

    Records are never rewritten, so one folder may hold several versions. They state theirs from
    version 7 on. Before that, `version` is None, and the facts themselves show what they lack.
    """
    if version is None:
        _record_1_to_6(facts)
        _record_6_to_7(facts, folder)


_SKETCH_LENGTH_1 = 48
"""Later sketches have 51 numbers for each field, and so never this length."""


def _record_1_to_6(facts: Json) -> None:
    """Version 1 has one sketch and one scale for all fields together, and no periodic meshes."""
    if len(facts.get("sketch", [])) == _SKETCH_LENGTH_1:
        facts["sketch"] = []  # A run makes the sketch of a snapshot that has none.
    if "facets" in facts:  # It is the mesh.
        facts.setdefault("motions", [])
    if facts.get("node"):
        _node_1_to_6(facts["node"])
    if "atlas" in facts and "crossings" not in facts["atlas"]:
        _diagram_1_to_6(facts["atlas"], facts["study"])


def _node_1_to_6(node: Json) -> None:
    if "scale" in node:
        node["variations"] = [node.pop("scale")]
        node["noise"] = [0.0]


def _diagram_1_to_6(diagram: Json, study: Json) -> None:
    """Turn changes of stability into counts of growing modes, and bifurcations into crossings."""
    for segment in diagram["pieces"]:
        growing = 0 if segment["starts_stable"] else 1
        changes = enumerate(segment["changes"])
        segment["growing"] = growing
        segment["jumps"] = [[lam, (-1) ** (k + growing)] for k, lam in changes]
        for node in segment["nodes"]:
            _node_1_to_6(node)

    parameters = []
    for name, section in study["parameters"].items():
        low, high = section["range"]
        parameters.append(
            {"name": name, "low": low, "high": high, "log": section["scale"] == "log"}
        )
    diagram["crossings"] = []
    for found in diagram["bifurcations"]:
        lam, *fixed = _scaled(parameters, found["parameters"])
        diagram["crossings"].append(
            {
                "slice_index": _nearest(diagram["lines"], fixed),
                "kind": found["kind"],
                "branch": found["branch"],
                "lam": lam,
                "side": 0,
            }
        )


_RESERVED_BRANCH_NAMES = ("orbits", "max_harmonics")
_GUESSED_WEIGHT = "its forms seem to hold the weight r already"
"""From the warning by which release 0.1.0 said that it had taken `equations.weighted` as true."""


def _record_6_to_7(facts: Json, folder: Path) -> None:
    """Restate the study of a finished run without the keys and names that have been deleted."""
    if "study" not in facts:
        return
    study = facts["study"]

    if study["stability"].pop("frequency", None) is not None:
        study["stability"]["search"] = "wide"

    if "equations" in study and study["equations"].get("weighted") is None:
        study["equations"]["weighted"] = _has_warned(folder, _GUESSED_WEIGHT)

    for boundary in study["boundary"].values():
        # A thin wall used to cut all fields, as it now does with this key. Others ignore the key.
        boundary["natural"] = True
        # These were the values of a field named slip. Its equations file is refused for that name.
        if isinstance(boundary.get("slip"), list):
            del boundary["slip"]

    # The diagram and the model keep a reserved name; only the study cannot hold it.
    renamed = {name: f"{name}_branch" for name in _RESERVED_BRANCH_NAMES}
    branches = {}
    for name, value in study["branches"].items():
        if isinstance(value, dict):
            value.pop("multiple", None)
            if value.get("from") in renamed:
                value["from"] = renamed[value["from"]]
            name = renamed.get(name, name)
        branches[name] = value
    study["branches"] = branches


def _has_warned(folder: Path, words: str) -> bool:
    """Tell whether a warning in the folder's summary holds these words."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        warnings = json.loads((folder / "summary.json").read_bytes())["warnings"]
        return any(words in warning for warning in warnings)
    return False


def sampled_diagram(outcome: Json, results: dict[str, Json]) -> Json | None:
    """Return the facts of the record "problem/sampled" for a finished run of an earlier version.

    That record lets a run go on from the branches and the snapshots that are there, whatever their
    keys. `outcome` and `results` are the upgraded facts of the run's outcome and, by key, of its
    other records. The result is None if the branches have to be traced again: those of version 1
    lack the slopes and the round-off that training needs, and a reserved name must go.
    """
    segments = outcome["atlas"]["pieces"]
    of_version_1 = "starts_stable" in segments[0]  # The header may be newer, after a stopped run.
    if of_version_1 or any(segment["name"] in _RESERVED_BRANCH_NAMES for segment in segments):
        return None
    prefix, _ = segments[0]["nodes"][0]["key"].split("-", 1)
    skeleton = {
        key for key in results if key.startswith(prefix) and not results[key].get("failure")
    }
    # The records of the nodes are listed even if they are lost, so that their loss is noticed.
    skeleton |= {node["key"] for segment in segments for node in segment["nodes"]}
    return {
        "study": outcome["study"],
        "diagram": outcome["atlas"],
        "samples": outcome["samples"],
        "skeleton": sorted(skeleton),
    }
