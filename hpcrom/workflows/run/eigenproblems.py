"""The tasks that take full-order spectra, and project the clusters' eigenproblems on their modes.

They form one plan, in which an eigenproblem waits only for the spectra that are near its cluster.
Every rank does all of this alike.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcrom._files import digest
from hpcrom._json import to_json
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.results import Spectrum
from hpcrom.formats.keys import SKELETON, skeleton_prefix
from hpcrom.formats.records import Result
from hpcrom.parallel.plan import Future, Plan
from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.records import eigenproblem_key, modes_key
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.reduction.stability.projection import EigenproblemTask, project_eigenproblem
from hpcrom.reduction.stability.spectra import ExaminedState, eigenproblem_task, spectrum_weights
from hpcrom.sampling.snapshots import Snapshot, submit_snapshots
from hpcrom.sampling.spectra import Examination, spectrum_key
from hpcrom.sampling.targets import Prediction, Target
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.run.projecting import as_stored


@dataclass(frozen=True)
class WantedSpectrum:
    """A spectrum that is to be taken at a scaled point, by the `wide` search or the study's own."""

    branch: str
    point: list[float]
    prediction: Prediction | None = None
    wide: bool = False


class _Place(NamedTuple):
    """Where the spectrum with this key lies, as in `ExaminedState`."""

    key: str
    branch: int
    scaled: Array
    regular: bool = True


class EigenproblemTasks:
    """The spectra and the eigenproblems of the clusters of one snapshot set.

    Attributes:
        taken: the keys of the states that were solved here for their spectra.
    """

    def __init__(
        self, context: RunContext, study: Study, diagram: BifurcationDiagram, snapshots: SnapshotSet
    ) -> None:
        self._context = context
        self._study = study
        self._diagram = diagram
        self._snapshots = snapshots
        self.taken: list[str] = []
        self._places = [place for place in self._first_places() if place.key in context.known]
        self._spectra: dict[str, Spectrum] = {}

    def _first_places(self) -> Iterator[_Place]:
        """Yields those of the spectra on the slices, and those that snapshots may have."""
        snapshots = self._snapshots
        for number, name in enumerate(snapshots.regions):
            for segment in self._diagram.branches[name]:
                fixed = self._diagram.slices[segment.slice_index]
                for own in segment.spectra:
                    yield _Place(own.key, number, np.append(own.lam, fixed), own.regular)
        rows = zip(snapshots.keys, snapshots.branches.tolist(), snapshots.scaled, strict=True)
        for key, number, scaled in rows:
            yield _Place(spectrum_key(key), number, scaled)

    def _spectrum(self, key: str) -> Spectrum:
        if key not in self._spectra:
            self._spectra[key] = self._context.known.read(Spectrum, key)
        return self._spectra[key]

    def examined(self, without: Collection[str] = ()) -> list[ExaminedState]:
        """Returns all spectra that have modes, but for those with these keys."""
        return [
            ExaminedState(self._spectrum(key), branch, scaled, regular)
            for key, branch, scaled, regular in self._places
            if key not in without and self._spectrum(key).owners
        ]

    def take(self, plan: Plan, wanted: list[WantedSpectrum]) -> dict[str, Future[Snapshot]]:
        """Submits these states with their spectra. Returns the futures, by the spectra's keys."""
        context = self._context
        study = self._study
        names = list(self._snapshots.regions)
        futures = {}
        for own in wanted:
            # The name of a sheet only holds for the model that has predicted its state.
            model = own.prediction.modes if own.prediction and len(study.domain) > 1 else None
            name = digest(own.branch, [f"{x:.6f}" for x in own.point], own.wide, model)
            key = f"{SKELETON}/{skeleton_prefix(study)}-examined-{name}"
            if key in self.taken:
                continue
            self.taken.append(key)
            point = np.array(own.point)
            self._places.append(_Place(spectrum_key(key), names.index(own.branch), point))

            target = Target.on(self._diagram, key, own.branch, point)
            target = target.with_prediction(own.prediction, context.known)
            wide = own.wide or study.stability.search == "wide"
            target = replace(target, examination=Examination(study.stability.eigenvalues, wide))
            (futures[spectrum_key(key)],) = submit_snapshots(
                plan, context.solving, [target], study.solver, stage="stability"
            )
        return futures

    async def task_for(
        self,
        basis: LocalBasis,
        key: str,
        size: int,
        under_way: dict[str, Future[Snapshot]],
        *,
        enlarged: int = 0,
    ) -> EigenproblemTask:
        """Returns the task of the basis with this key, whose reduced states have this size.

        Of the spectra `under_way` it waits for those that would have a weight. If one of them
        fails, the next nearest gets a weight. So the task is what it would be once all are there.
        """
        pending = dict(under_way)
        while pending:
            places = [x for x in self._places if x.key in pending or self._spectrum(x.key).owners]
            branches = np.array([place.branch for place in places])
            scaled = np.array([place.scaled for place in places])
            weights = spectrum_weights(self._snapshots, basis.core, branches, scaled)
            needed = [places[i].key for i in np.flatnonzero(weights) if places[i].key in pending]
            if not needed:
                break
            for spectrum in needed:
                await pending.pop(spectrum)
        return eigenproblem_task(
            self._snapshots,
            basis.core,
            self.examined(without=pending),
            projection=key,
            size=size,
            count=self._study.stability.eigenvalues,
            enlarged=enlarged,
        )

    def submit(self, plan: Plan, basis: LocalBasis, task: EigenproblemTask) -> None:
        """Has this eigenproblem projected, unless it is stored or submitted already."""
        context = self._context
        key = key_of(task)

        def work() -> Iterator[Result]:
            stored = as_stored(context, task.projection, basis)
            yield from project_eigenproblem(context.solving, key, task, stored, self._snapshots)

        if key not in plan.ready:
            plan.submit(Result, [key, modes_key(key)], context.solving.metered(work), "projection")


def key_of(task: EigenproblemTask) -> str:
    return eigenproblem_key(task.projection, to_json(task))
