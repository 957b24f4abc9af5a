"""Has the samples of each branch solved, as soon as continuation has passed them. A plan."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpcrom._files import digest
from hpcrom.branches import placement
from hpcrom.branches.atlas import Atlas, Source, Target
from hpcrom.branches.curve import Bench
from hpcrom.branches.nodes import sketch_weights
from hpcrom.branches.paths import FOLDER as SKELETON
from hpcrom.branches.paths import RANKS, Path, Stretch
from hpcrom.branches.pieces import Part
from hpcrom.branches.states import BLOCK, solve_states
from hpcrom.fom.scales import SKETCH_BUCKETS
from hpcrom.online.regions import Region
from hpcrom.parallel.records import Facts, Record
from hpcrom.parallel.tasks import Future, Plan
from hpcrom.study.domain import Array
from hpcrom.study.schema import Solver

FOLDER = "snapshots"
_BLOCK_SPAN = 0.25
_ON_BRANCH = 1e-2


@dataclass(frozen=True)
class Sample:
    """A snapshot, unless it has a `failure`. `line` counts among its branch's lines, or is -1."""

    key: str
    branch: str
    line: int
    point: list[float]
    failure: str | None = None


def submit_states(
    plan: Plan, bench: Bench, targets: list[Target], settings: Solver, groups: int, stage: str
) -> list[Future[list[Facts]]]:
    """Neighbours on one line share a task. With many groups, tasks are made smaller."""
    size = max(1, min(BLOCK, 4 * BLOCK // groups))
    blocks: list[list[Target]] = []
    for target in sorted(targets, key=lambda target: target.units[::-1]):
        first = blocks[-1][0].units if blocks else None
        near = first and first[1:] == target.units[1:] and target.units[0] - first[0] <= _BLOCK_SPAN
        if near and len(blocks[-1]) < size:
            blocks[-1].append(target)
        else:
            blocks.append([target])

    def submit(block: list[Target]) -> Future[list[Facts]]:
        def work() -> Iterator[Record]:
            return solve_states(bench, [t for t in block if t.key not in plan.known], settings)

        keys = [target.key for target in block]
        return plan.submit(keys, bench.counted(work), stage, RANKS["snapshots"])

    return [submit(block) for block in blocks]


async def with_sketches(
    plan: Plan, bench: Bench, snapshots: Mapping[str, Facts]
) -> dict[str, Facts]:
    """Format 1 sketched all fields together. Such snapshots are sketched again, field by field."""
    old = sorted(key for key, facts in snapshots.items() if len(facts["sketch"]) == SKETCH_BUCKETS)
    key, sketch = f"{SKELETON}/sketches-{digest(old)}", bench.problem.model.sketch

    def work() -> Iterator[Record]:
        yield Record(key, {name: sketch(bench.load(name, "state")[0]) for name in old})

    (new,) = await plan.submit([key], work, "continuation", 0) if old else [{}]
    return {k: facts | {"sketch": new.get(k, facts["sketch"])} for k, facts in snapshots.items()}


class Sampler:
    """`inherited` are the snapshots of other ranges or samplings: they stand in for new ones.

    Those whose keys start with `earlier` are this very sampling, on another skeleton.
    """

    def __init__(
        self,
        plan: Plan,
        bench: Bench,
        prefix: str,
        groups: int,
        inherited: Mapping[str, Facts],
        earlier: str = FOLDER,
    ) -> None:
        self.earlier = earlier
        self.plan, self.bench, self.prefix, self.groups = plan, bench, prefix, groups
        self.study = bench.problem.study
        self._streamed: defaultdict[str, list[Target]] = defaultdict(list)
        self._futures: list[Future[list[Facts]]] = []
        domain = self.study.domain
        self._inherited = [
            (key, domain.to_unit(np.array(facts["point"])), np.array(facts["sketch"]))
            for key, facts in sorted(inherited.items())
            if domain.contains(np.array(facts["point"]))
        ]

    def stream(self, path: Path, stretch: Stretch) -> None:
        a, b = stretch.a, stretch.b
        low, high = sorted((a.unit, b.unit))
        apex = next((node for node in (a, b, path.seed) if node.singular), None)
        margin = placement.closest(self.study, path.wanted)

        def target(key: str, unit: float) -> Target:
            return Target(key, [unit, *a.others], [Source(a, b, unit, apex)])

        old = [
            units[0]
            for _, units, sketch in self._inherited
            if low - 1e-12 <= units[0] <= high + 1e-12
            if np.abs(units[1:] - a.others).sum() < 1e-12
            if _distance(target("", units[0]), sketch) <= _ON_BRANCH
        ]
        room = 0.45 * placement.spacing(self.study, path.wanted) * (not self.study.sampling.points)
        for i, unit in enumerate(placement.along(self.study, path.wanted)):
            inside = max(low, path.wanted[0]) <= unit <= min(high, path.wanted[1])
            if not inside or (unit == a.unit and len(path.stretches) > 1):
                continue
            if apex is not None and abs(unit - apex.unit) < margin:
                continue
            key = self._key(stretch.key, i)
            if key in self.plan.known or all(abs(unit - other) > room + 1e-12 for other in old):
                self._streamed[stretch.key].append(target(key, unit))
        self._submit(self._streamed[stretch.key])

    async def finish(self, atlas: Atlas, parts: list[Part]) -> list[Sample]:
        """Add what could only be placed once the branches were known, and wait for all."""
        wanted, old = [], self._adopt(atlas)
        forks = {node.unit for part in parts for node in part.piece.ends if node.singular}
        for part in parts:
            piece, others = part.piece, part.piece.nodes[0].others
            targets = [t for stretch in part.stretches for t in self._streamed[stretch.key]]
            line = atlas.branches[piece.name].index(piece)
            mine = [sample for sample in old if (sample.branch, sample.line) == (piece.name, line)]
            taken = [target.units[0] for target in targets]
            taken += [self.study.domain.parameters[0].to_unit(sample.point[0]) for sample in mine]
            stepped = any(sample.key.startswith(self.earlier) for sample in mine)
            region = atlas.regions[piece.name]
            units = placement.extras(self.study, piece, region, taken, forks, stepped=stepped)
            keys = [self._key(part.stretches[0].key, "extra", f"{unit:.9f}") for unit in units]
            points = [np.array([unit, *others]) for unit in units]
            extra = [atlas.target(k, piece.name, u) for k, u in zip(keys, points, strict=True)]
            self._submit(extra)
            wanted += [(piece.name, target) for target in targets + extra]
        design = placement.between(self.study)
        for name, region in atlas.regions.items():
            missing = clear_of_ends(region, design)
            for sample in (sample for sample in old if sample.branch == name):
                place = self.study.domain.to_unit(np.array(sample.point))
                missing &= np.abs(design - place).max(axis=1) > 1e-12
            chosen = np.flatnonzero(missing)
            targets = [
                atlas.target(self._key(name, "between", int(i)), name, design[i]) for i in chosen
            ]
            self._submit(targets)
            wanted += [(name, target) for target in targets]
        return old + await self._collect(atlas, wanted)

    async def add(
        self, atlas: Atlas, tag: str, points: list[tuple[str, list[float]]]
    ) -> list[Sample]:
        """Further samples, each a branch and unit coordinates."""
        wanted = [
            (name, atlas.target(self._key(tag, i), name, np.array(units)))
            for i, (name, units) in enumerate(points)
        ]
        for name in atlas.branches:
            self._submit([target for branch, target in wanted if branch == name])
        return await self._collect(atlas, wanted)

    def _key(self, *parts: object) -> str:
        return f"{FOLDER}/{self.prefix}-{digest(*parts)}"

    def _submit(self, targets: list[Target]) -> None:
        arguments = targets, self.study.solver, self.groups, "snapshots"
        self._futures += submit_states(self.plan, self.bench, *arguments)

    async def _collect(self, atlas: Atlas, wanted: list[tuple[str, Target]]) -> list[Sample]:
        while self._futures:
            await self._futures.pop()
        samples = []
        for name, target in wanted:
            facts, line = self.plan.known[target.key], atlas.line_at(name, np.array(target.units))
            samples.append(Sample(target.key, name, line, facts["point"], facts.get("failure")))
        return samples

    def _adopt(self, atlas: Atlas) -> list[Sample]:
        """The inherited snapshots that clearly lie on one branch."""
        samples, domain = [], self.study.domain
        for key, units, sketch in self._inherited:
            distances = sorted(
                (_distance(atlas.target("", name, units), sketch), name)
                for name, region in atlas.regions.items()
                if region.contains(units[None])[0]
            )
            (best, name), (second, _) = [*distances, (np.inf, ""), (np.inf, "")][:2]
            if best <= min(_ON_BRANCH, second / 3):
                point = domain.from_unit(units).tolist()
                samples.append(Sample(key, name, atlas.line_at(name, units), point))
        return samples


def _distance(target: Target, sketch: Array) -> float:
    source, offset = target.sources[0], target.sketch() - sketch
    weights = sketch_weights(source.a, source.b)[:-1]
    # A field that is exactly zero along the branch has no scale, and must be zero here too.
    return np.inf if offset[weights == 0].any() else float(np.sqrt(weights @ offset**2))


def clear_of_ends(region: Region, units: Array, margin: float = 2e-3) -> np.ndarray:
    """Which points the region holds, no nearer than `margin` to a bifurcation at its end."""
    low, high = region.extent(units[:, 1:])
    low, high = low + margin * region.singular[0], high - margin * region.singular[1]
    return np.asarray(region.contains(units) & (units[:, 0] >= low) & (units[:, 0] <= high))


def claimed(atlas: Atlas, name: str, samples: list[Sample], units: Array) -> Region:
    """The branch's region, less the stretches around its samples that failed."""
    region = atlas.regions[name]
    mine = np.array([sample.branch == name for sample in samples])
    good = mine & np.array([sample.failure is None for sample in samples])
    lines, holes = np.array([sample.line for sample in samples]), list(region.holes)
    for i in np.flatnonzero(mine & ~good):
        if lines[i] >= 0:
            leads = units[good & (lines == lines[i]), 0]
            low = leads[leads < units[i, 0]].max(initial=-1.0) + 1e-12
            high = leads[leads > units[i, 0]].min(initial=2.0) - 1e-12
            holes.append(np.column_stack([(low, high), atlas.cell(units[i, 1:])]))
        else:
            width = np.abs(units[good] - units[i]).max(axis=1).min()
            holes.append(np.array([units[i] - width, units[i] + width]))
    return replace(region, holes=np.array(holes).reshape(-1, 2, units.shape[1]))
