"""The whole plan of the full-order work: trace each line, and sample what is found."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpcrom._files import digest
from hpcrom.branches import pieces
from hpcrom.branches.atlas import Atlas, Piece
from hpcrom.branches.coverage import coverage_warnings, fill_gaps
from hpcrom.branches.curve import Bench
from hpcrom.branches.described import Board, trace_described
from hpcrom.branches.discovery import Discovery
from hpcrom.branches.paths import Tracer
from hpcrom.branches.samples import FOLDER, Sample, Sampler, with_sketches
from hpcrom.branches.spotchecks import confirm_stability, lines_to_check
from hpcrom.errors import ConvergenceError
from hpcrom.parallel.records import Facts
from hpcrom.parallel.tasks import Future, Plan
from hpcrom.study.designs import chebyshev, product
from hpcrom.study.schema import Study


@dataclass(frozen=True)
class Survey:
    """`skeleton` has the keys of the records of continuation and stability."""

    atlas: Atlas
    samples: list[Sample]
    skeleton: list[str]


def skeleton_prefix(study: Study, version: int = 2) -> str:
    """Names what the skeleton depends on, within one problem and one format of run folder."""
    steering = [
        study.outputs[n].model_dump(exclude_defaults=True)
        for n in study.outputs
        if _steers(study, n)
    ]
    settings = study.settings("parameters", "branches", "stability")
    return digest(settings, study.sampling.lines, steering, *[version] * (version > 1))[:8]


def _steers(study: Study, output: str) -> bool:
    return any(output in (branch.sign or {}) for branch in study.branches.described.values())


def accuracy_prefix(study: Study) -> str:
    """Snapshots that start alike here were solved alike, and may be used together."""
    return digest(study.solver.method, study.solver.tolerance, study.solver.time_step)[:4]


def sample_prefix(study: Study, version: int = 2) -> str:
    sampling = study.sampling.model_dump(exclude={"max_rounds"}, exclude_defaults=True)
    rest = digest(skeleton_prefix(study, version), sampling, study.tolerance is None)
    return accuracy_prefix(study) + rest[:8]


def inheritance(study: Study, known: Mapping[str, Facts]) -> dict[str, Facts]:
    """The stored snapshots that another range or sampling left."""
    alike, own = (f"{FOLDER}/{prefix(study)}" for prefix in (accuracy_prefix, sample_prefix))
    return {
        key: facts
        for key, facts in known.items()
        if key.startswith(alike) and not key.startswith(own) and "failure" not in facts
    }


async def survey(plan: Plan, bench: Bench, groups: int) -> Survey:
    study = bench.problem.study
    domain = study.domain
    count = 1 if len(domain) == 1 else study.sampling.lines or (5 if len(domain) == 2 else 3)
    lines = product(chebyshev(count), len(domain) - 1)
    centre = lines[np.linalg.norm(lines - 0.5, axis=1).round(9).argmin()].tolist()
    inherited = await with_sketches(plan, bench, inheritance(study, plan.known))
    earlier = f"{FOLDER}/{sample_prefix(study, version=1)}"
    sampler = Sampler(plan, bench, sample_prefix(study), groups, inherited, earlier)
    tracer = Tracer(plan, bench, skeleton_prefix(study), sampler.stream)

    board: Board = defaultdict(list)
    checked = lines_to_check(tracer, lines)
    verdicts = {int(line): Future[bool]() for line in np.flatnonzero(checked)}

    async def trace(line: int) -> tuple[list[pieces.Part], list[str]]:
        notes: list[str] = []
        paths = await trace_described(tracer, lines[line].tolist(), centre, notes, board)
        await fill_gaps(tracer, lines[line].tolist(), paths)
        if study.branches.discover:
            await Discovery(tracer, paths, notes).run()
        vouched = not checked[line] and all([await verdict for verdict in verdicts.values()])
        checks = [plan.spawn(confirm_stability(tracer, p, paths, vouched=vouched)) for p in paths]
        agrees = all([await check for check in checks])
        if checked[line]:
            plan.resolve(verdicts[line], agrees)
        for path in paths:
            notes += [f"branch {path.name} {note}" for note in sorted(path.notes)]
            if path.jumps and not study.branches.discover:
                notes.append(
                    f"branch {path.name} passes close to another before "
                    f"{tracer.where(path.jumps[0])}, as where a bifurcation is unfolded; "
                    "branches.discover = true follows that one too"
                )
        return pieces.cut(paths, line, set(study.branches.described)), notes

    futures = [plan.spawn(trace(line)) for line in range(len(lines))]
    results = [await future for future in futures]
    parts = pieces.match(lines, [found for found, _ in results])
    notes = list(dict.fromkeys(note for _, listed in results for note in listed))
    found = [part.piece for part in parts]
    notes += _doubts(study, found, notes)
    atlas = Atlas(lines, count - 1, found, pieces.bifurcations(parts, domain), notes)
    atlas, samples = _without_empty(atlas, await sampler.finish(atlas, parts))
    parts = [part for part in parts if part.piece.name in atlas.branches]
    notes = atlas.notes + coverage_warnings(domain, atlas, parts)
    return Survey(replace(atlas, notes=notes), samples, tracer.keys)


def _doubts(study: Study, found: list[Piece], notes: list[str]) -> list[str]:
    doubts = [
        f"branch {name} has no stretch within its range"
        for name in study.branches.described
        if not any(piece.name == name or piece.name.startswith(f"{name}-") for piece in found)
        and not any(note.startswith(f"branch {name} ") for note in notes)
    ]
    for name in dict.fromkeys(piece.name for piece in found):
        counts = [len(piece.changes) for piece in found if piece.name == name]
        if counts.count(max(counts)) < min(len(counts), 3):
            doubts.append(
                f"branch {name} changes stability on too few lines to place that change between "
                "them, so `stable` is unreliable nearby; raise sampling.lines or widen the range "
                f"of {study.domain.names[0]}"
            )
    return doubts


def _without_empty(atlas: Atlas, samples: list[Sample]) -> tuple[Atlas, list[Sample]]:
    """A branch needs two snapshots on each of its lines."""
    counts = {(name, i): 0 for name, parts in atlas.branches.items() for i in range(len(parts))}
    for sample in samples:
        if sample.failure is None and sample.line >= 0:
            counts[sample.branch, sample.line] += 1
    empty = dict.fromkeys(name for (name, _), count in counts.items() if count < 2)
    notes = list(atlas.notes)
    for name in empty:
        cause = next(
            (s.failure for s in samples if s.branch == name and s.failure), "it is too short"
        )
        notes.append(f"branch {name} is left out, for want of snapshots: {cause}")
    kept = [piece for piece in atlas.pieces if piece.name not in empty]
    if not kept:
        raise ConvergenceError("; ".join(notes) or "no branch lies in the parameter range")
    listed = [found for found in atlas.bifurcations if found["branch"] not in empty]
    atlas = replace(atlas, pieces=kept, bifurcations=listed, notes=notes)
    return atlas, [s for s in samples if s.branch not in empty]
