"""A model from another solver's snapshots. It has no equations, so it interpolates coordinates."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcrom._files import digest, write_json
from hpcrom.errors import InputError
from hpcrom.offline.arrays import Source, find_source
from hpcrom.offline.clustering import elbow_count, partitions, widen
from hpcrom.offline.folder import RunFolder
from hpcrom.offline.matrix import SnapshotMatrix
from hpcrom.offline.pod import Pod, pod, relative_weights
from hpcrom.offline.scattered import Scatter, hull_region, read_scatter
from hpcrom.offline.selectors import fit_selectors
from hpcrom.offline.summary import common_summary
from hpcrom.offline.workshop import Stages
from hpcrom.online.data import Branch, Cluster, CriticalStates, Floors, ModelData, Output, Snapshots
from hpcrom.online.file import Layout, write_model
from hpcrom.online.guess import Guess
from hpcrom.online.model import load
from hpcrom.online.system import System
from hpcrom.parallel.groups import Comm, everywhere, on_root, total
from hpcrom.parallel.lock import holding
from hpcrom.study.checks import blaming
from hpcrom.study.domain import Array
from hpcrom.study.expressions import ONE, Expression
from hpcrom.study.schema import STATE, Study

_HELD_OUT = 40


def run_external(study: Study, folder: RunFolder, stage: Stages, overwrite: bool) -> dict[str, Any]:
    """Collective. Nothing is stored on the way: there is no solve to lose."""
    world, section = stage.world, study.snapshots
    assert section is not None
    with stage("setup"), blaming("snapshots", "table"):
        scatter = on_root(world, lambda: read_scatter(Path(section.table), study.domain))
    with holding(world, folder.path, stage.progress.note) as stage.guard:
        on_root(world, lambda: _claim(folder, overwrite))
        unpacked, count = folder.path / ".unpacked.npy", len(scatter.points)
        try:
            with stage("snapshot_matrix"), blaming("snapshots", "file"):
                source = on_root(world, lambda: find_source(section, count, unpacked))
                places = _probed(study, source.size)
                matrix = SnapshotMatrix(world, source.size, count)
                probed = total(world, everywhere(world, lambda: _fill(matrix, source, places)))
                coordinates = matrix.coordinates()
        finally:
            if world.rank == 0:
                unpacked.unlink(missing_ok=True)
        with stage("clustering"):
            found = partitions(world, coordinates, study.clustering)
            labels = found[elbow_count(found, study.clustering)].labels
        with stage("bases"):
            bases = on_root(world, lambda: _bases(study, scatter, coordinates, labels))
            modes = [matrix.combine(basis.modes) for basis in bases]
            matrix.destroy()
        with stage("model"):
            picks = [total(world, _pick(part, matrix.rows.start, places)) for part in modes]
            data = _model(study, scatter, source, coordinates, labels, bases, picks, probed)
            _write(world, folder.model, data, source, modes)
        with stage("validation"):
            checks = on_root(world, lambda: _leave_one_out(data))
        summary = common_summary(data, stage, checks) | {
            "elbow_fraction": study.clustering.elbow,
            "variances": [{"clusters": k, "variance": part.variance} for k, part in found.items()],
        }
        on_root(world, lambda: write_json(folder.summary, summary))
        return dict(world.bcast(summary))


def _claim(folder: RunFolder, overwrite: bool) -> None:
    """An earlier model of this kind may be replaced; the solves of a run may not."""
    if (folder.path / "run.json").exists():
        raise InputError(f"{folder.path} holds a run with solves of its own; give another folder")
    if folder.model.exists() and not overwrite and not load(folder.model).interpolates:
        raise InputError(f"{folder.model} exists; give another folder, or --overwrite")
    folder.sweep()


def _probed(study: Study, size: int) -> list[int]:
    """For each output, the value that it reads; 0 for a norm."""
    for name, output in study.outputs.items():
        with blaming("outputs", name):
            if output.at is not None and not 0 <= output.at[0] < size:
                raise InputError(f"a snapshot has the values 0 to {size - 1}")
    return [int((output.at or [0])[0]) for output in study.outputs.values()]


def _pick(values: Array, first: int, places: list[int]) -> Array:
    """Columns `places` of a matrix of which `values` are those from `first` on; zero if absent."""
    picked = np.zeros((len(values), len(places)))
    for i, place in enumerate(places):
        if 0 <= place - first < values.shape[1]:
            picked[:, i] = values[:, place - first]
    return picked


def _fill(matrix: SnapshotMatrix, source: Source, places: list[int]) -> Array:
    probed = np.zeros((matrix.count, len(places)))
    for first, block in source.blocks(matrix.rows):
        for snapshot in np.flatnonzero(~np.isfinite(block).all(axis=1))[:1]:
            raise InputError(f"snapshot {snapshot + 1} holds a value that is not finite")
        matrix.set_rows(first, block)
        probed += _pick(block, first, places)
    return probed


def _bases(study: Study, scatter: Scatter, coordinates: Array, labels: np.ndarray) -> list[Pod]:
    settings, bases = study.basis, []
    weights = relative_weights(coordinates) if settings.weighted else np.ones(len(labels))
    for k in range(labels.max() + 1):
        layout = scatter.branches, scatter.lines, scatter.units
        members = widen(labels == k, *layout, study.clustering.overlap)
        found = pod(coordinates[:, members], weights[members])
        bases.append(replace(found, modes=found.modes[:, : found.size(settings)]))
    return bases


def _model(
    study: Study,
    scatter: Scatter,
    source: Source,
    coordinates: Array,
    labels: np.ndarray,
    bases: list[Pod],
    picks: list[Array],
    probed: Array,
) -> ModelData:
    outputs = [Output(n, Expression.parse(o.scale), bool(o.norm)) for n, o in study.outputs.items()]
    norms = np.array([output.norm for output in outputs], dtype=bool)
    measured = np.where(norms, np.linalg.norm(coordinates, axis=0)[:, None], probed)
    measured *= study.domain.evaluate([output.scale for output in outputs], scatter.points)
    branches = [
        Branch(
            name, region, fit_selectors(scatter.units, scatter.units, labels, mine, charted=False)
        )
        for number, (name, region) in enumerate(scatter.regions.items())
        for mine in [scatter.branches == number]
    ]
    clusters = [_cluster(b, coordinates, p, norms) for b, p in zip(bases, picks, strict=True)]
    return ModelData(
        study.name,
        digest([cluster.coordinates.tolist() for cluster in clusters]),
        source.size,
        study.domain,
        [ONE],
        outputs,
        branches,
        [],
        Snapshots(scatter.points, scatter.branches, scatter.lines, labels, measured),
        clusters,
        study.online.model_dump() | {"criterion": study.online.criterion or "nearest"},
        Floors.plain(clusters[0].coordinates),
        CriticalStates.none(len(study.domain)),
    )


def _cluster(basis: Pod, coordinates: Array, picks: Array, norms: np.ndarray) -> Cluster:
    size = basis.modes.shape[1]
    rows = [np.eye(size) if norm else picks[None, :, i] for i, norm in enumerate(norms)]
    ends = np.cumsum([0, 0, *map(len, rows)])
    tensor = np.zeros((1, ends[-1], 1 + size, 1 + size))
    tensor[0, :, 0, 1:] = np.vstack([np.empty((0, size)), *rows])
    inside = basis.modes.T @ coordinates
    outside = np.linalg.norm(coordinates - basis.modes @ inside, axis=0)
    return Cluster(
        System(tensor, np.empty((0, 1)), 0),
        np.column_stack([ends[:-1], ends[1:]]),
        np.column_stack([np.ones(len(outside)), inside.T, outside]),
        basis.singular_values,
        np.eye(1 + size)[1:],
        np.empty((1, 0, 1 + size, 1 + size)),
        np.eye(1 + size)[1:],
    )


def _write(world: Comm, path: Path, data: ModelData, source: Source, modes: list[Array]) -> None:
    """Rank 0 fetches one cluster's modes at a time."""
    components = source.value_shape[1] if len(source.value_shape) == 2 else 0
    nowhere = np.empty((source.size // max(components, 1), 0))
    layout = Layout(
        STATE, components, False, "", 0, nowhere, np.empty((0, 0), int), np.empty((0, 0))
    )

    def fetch(k: int) -> tuple[Array, Array]:
        whole = np.empty((len(modes[k]), source.size))
        for j, mode in enumerate(modes[k]):
            whole[j] = np.concatenate([mode, *(world.recv(source=r) for r in range(1, world.size))])
        return whole, np.empty((0, 0))

    if world.rank == 0:
        write_model(path, data, [layout], fetch)
    for mode in (mode for part in modes for mode in part if world.rank):
        world.ssend(mode, 0)


def _leave_one_out(data: ModelData) -> list[dict[str, Any]]:
    """The error at snapshots that are left out of the interpolation, though not of the bases."""
    snapshots, checks = data.snapshots, []
    units = data.domain.to_unit(snapshots.points)
    for number, branch in enumerate(data.branches):
        mine = np.flatnonzero(snapshots.branches == number)
        for i in mine[:: -(-len(mine) // _HELD_OUT)]:
            rest, k = mine[mine != i], int(snapshots.clusters[i])
            try:
                region = hull_region(branch.name, units[rest])
            except InputError:
                continue
            if region.contains(units[[i]])[0]:
                table = data.clusters[k].coordinates
                guess = Guess.through(
                    region, units[rest], snapshots.lines[rest], table[rest], data.floors.state
                )
                miss = np.append(guess(units[[i]])[0][0, :-1], 0) - table[i]
                error = np.linalg.norm(miss) / max(np.linalg.norm(table[i, 1:]), data.floors.norm)
                point = data.domain.named(snapshots.points[i])
                checks.append(
                    {
                        "parameters": point,
                        "branch": branch.name,
                        "cluster": k,
                        "error": float(error),
                    }
                )
    return checks
