"""The discretization that leads a run: a coarse copy of its problem, or a finished run.

Every function here is collective on all ranks, unless it says otherwise. Each group holds the
coarse equations beside the fine ones.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from hpcrom._files import digest
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.errors import HpcromError, InputError
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.mesh_transfer import interpolation_matrix
from hpcrom.fom.space import Space
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.mesh.coarsening import coarsened
from hpcrom.parallel.groups import on_root
from hpcrom.solvers.coarse_copy import CoarseCopy
from hpcrom.solvers.linear.choice import Size
from hpcrom.study.schema import Solver, Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.folder import RunFolder
from hpcrom.workflows.resume import reopen
from hpcrom.workflows.setup import Setup, Stated

_LEAST_UNKNOWNS = 5_000
_LEAST_FACTOR_ENTRIES = 5e6
"""A problem with fewer unknowns, or with smaller LU factors, gains nothing from a coarse copy."""
_MEAN_WITH = 400
"""By default the copy's number of unknowns is the geometric mean of the problem's and this one. So
it costs ever less beside a larger problem, and yet resolves ever more."""
_LEAST_FACTOR = 1.3
"""What is left of the factor after lowering the order must be this much to coarsen the mesh too."""
_LOWEST_ORDER = 2
"""It is the lowest at which a pressure can be stable, so no order is lowered beyond it."""
_SMALLER = 0.5
"""Equations propose eigenmodes only if they have at most this share of the problem's unknowns."""


@dataclass(frozen=True)
class Coarse:
    """The discretization that leads.

    Attributes:
        context: has its study, its equations and its records.
        copy: those equations, with the interpolation to and from the run's own mesh.
        name: a digest that tells it from any other.
        origin: where it comes from, in words.
        diagram: the branches of a finished run. A copy has none, since it is still to be traced.
    """

    context: RunContext
    copy: CoarseCopy
    name: str
    origin: str
    diagram: BifurcationDiagram | None = None

    @property
    def unknowns(self) -> int:
        return self.context.system.model.space.size

    def serve(self, context: RunContext) -> None:
        """Lets the run's tasks start their eigenmodes from these equations, if those are cheap."""
        same_order = self.copy.system.domain.names == context.system.domain.names
        if same_order and self.unknowns <= _SMALLER * context.system.model.space.size:
            context.solving = replace(context.solving, coarse=self.copy)


def is_large(size: Size) -> bool:
    """Whether a problem's solves, and not all else, make up its time. It is not collective."""
    return size.unknowns >= _LEAST_UNKNOWNS and size.factor_entries >= _LEAST_FACTOR_ENTRIES


def coarsening_factor(study: Study, size: Size) -> float:
    """Returns the factor between the cell sizes of the two meshes, or 1. It is not collective."""
    if study.mesh is None:
        return 1.0
    if study.mesh.coarsen is not None:
        return study.mesh.coarsen
    if not is_large(size):
        return 1.0
    return float((size.unknowns / _MEAN_WITH) ** (0.5 / size.dimension))


def coarse_copy(context: RunContext, mesh: MeshData) -> Coarse | None:
    """Returns the coarse copy of the context's problem on this mesh, if it is to have one.

    A high order is lowered first, since its cost lies within the cells. The mesh takes the rest of
    the factor. If the problem cannot be stated on the result, the run goes on without a copy.
    """
    study = context.study
    groups = context.groups
    factor = coarsening_factor(study, context.needs.size)
    if factor == 1:
        return None
    fine_order = study.elements.order
    order = min(max(math.ceil(fine_order / factor), _LOWEST_ORDER), fine_order)
    left = factor * order / fine_order
    coarser = None
    try:
        if left >= min(_LEAST_FACTOR, factor):
            coarser = groups.each(lambda: coarsened(study, mesh, left))
        if coarser is None and order == fine_order and study.fluid is None:
            order = max(fine_order - 1, 1)
        if coarser is None and order == fine_order:
            raise InputError("neither the mesh nor the order of its elements can be reduced")
        own = _context_of_copy(context, coarser or mesh, order)
    except HpcromError as error:
        context.stage.progress.note(f"the run has no coarse copy, and so takes longer: {error}")
        return None

    changes = [] if coarser is None else [f"cells {left:.3g} times as long"]
    if order != fine_order:
        changes.append(f"order {order}")
    name = digest(context.world.bcast((coarser or mesh).fingerprint), order)
    return Coarse(own, _copy(context, own), name, " and ".join(changes))


def _context_of_copy(context: RunContext, mesh: MeshData, order: int) -> RunContext:
    """Builds the steady problem on this mesh. It shares the run's records."""
    groups = context.groups
    study = context.study.changed("elements", order=order).changed("branches", orbits=False)
    study = study.model_copy(update={"solver": Solver()})
    stated = Stated(study, Path(study.name))
    needs = stated.needs(Census.of(mesh), groups, groups.comm.size)
    if needs.size.unknowns >= context.needs.size.unknowns:
        raise InputError("it would have as many unknowns as the problem itself")
    own = RunContext(Setup(stated, mesh, needs), groups, context.store, context.stage)
    _require_like_fields(own.system.model.space, context.system.model.space, "it")
    own.known = context.known
    return own


def finished_run(context: RunContext, folder: Path) -> Coarse:
    """Returns the run in this folder as the one that leads. It writes nothing there."""
    if on_root(context.world, lambda: folder.resolve() == context.store.root.resolve()):
        raise InputError(f"a run cannot lead itself; give --from another folder than {folder}")
    home = RunFolder(folder)
    outcome, _, own = reopen(home, home.store, context.groups, context.stage)
    subject = f"the run in {folder}"
    _require_like_fields(own.system.model.space, context.system.model.space, subject)
    theirs = outcome.study.domain.names
    ours = context.study.domain.names
    if theirs[0] != ours[0] or set(theirs) != set(ours):
        raise InputError(
            f"{subject} has the parameters {', '.join(theirs)}; a run that leads needs those of "
            f"the study, with {ours[0]} first"
        )
    name = digest(outcome.identity, [segment.key for segment in outcome.diagram.segments])
    origin = f"the run {folder.resolve().name}"
    return Coarse(own, _copy(context, own), name, origin, outcome.diagram)


def _require_like_fields(theirs: Space, ours: Space, subject: str) -> None:
    """Raises an InputError unless the two spaces have the same fields. It is not collective."""

    def fields(space: Space) -> str:
        names = [f"{own.name} ({own.components})" for own in space.fields.values()]
        return f"{', '.join(names)} in {space.data.dimension}D"

    if fields(theirs) != fields(ours):
        raise InputError(
            f"{subject} has the fields {fields(theirs)}, and the study has {fields(ours)}; "
            "only a problem with like fields can lead another"
        )


def _copy(fine: RunContext, coarse: RunContext) -> CoarseCopy:
    fine_space = fine.system.model.space
    coarse_space = coarse.system.model.space
    return CoarseCopy(
        coarse.system,
        prolong=partial(multiply, interpolation_matrix(coarse_space, fine_space)),
        restrict=partial(multiply, interpolation_matrix(fine_space, coarse_space)),
    )
