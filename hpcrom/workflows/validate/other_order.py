"""The mesh's own error: how a full-order solution changes with the order of the elements."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.errors import ConvergenceError, InputError
from hpcrom.fom.transfer import interpolated
from hpcrom.formats.summary import OrderCheck
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.parallel.groups import on_root
from hpcrom.rom.answers import Solution, reduced_state
from hpcrom.rom.model import Model
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.solvers.scales import Metric
from hpcrom.study.checks import check_study
from hpcrom.study.domain import Array
from hpcrom.study.schema import MAX_ORDER, Study
from hpcrom.workflows.context import RunContext
from hpcrom.workflows.model_file import reduced_on
from hpcrom.workflows.setup import Setup, Stated
from hpcrom.workflows.validate.against_full_order import mean_norm, reference_solver

_SAME_STATE = 1e-4
"""Branches that differ by less than this share of a field are one, as at their bifurcation."""


class OtherOrder:
    """The problem of a run, on its mesh, with elements of another order. All is collective."""

    def __init__(self, context: RunContext, model: Model, mesh: MeshData, order: int) -> None:
        groups = context.groups
        self.own = context.system
        self.model = model
        self.order = order
        self._tolerance = reference_solver(context.study).tolerance
        study = _with_order(context.study, order)
        stated = Stated(study, Path(study.name))
        needs = stated.needs(Census.of(mesh), groups, groups.comm.size).checked()
        problem, _ = Setup(stated, mesh, needs).build(groups)
        if problem.model.space.size == self.own.model.space.size:
            raise InputError(f"the equations have the same elements at order {order} as in the run")
        self.system = groups.each(
            lambda: FullOrderSystem(
                problem, method=needs.method, settings=study.solver, spare=needs.spare
            )
        )

    def check(self, solution: Solution, own: SolverContext, state: Array | None) -> OrderCheck:
        """Solve at the point of an answer, by Newton's method from the run's full-order `state`.

        `own` has the equations that this state solves: the run's, or those of its orbits.
        """
        failed = OrderCheck(self.order, None, None, None, "there is no state to start from")
        if state is None:
            return failed
        mu = np.array([*solution.parameters.values()])
        kind, system, start = own.kind.transferred(state, self.system, self._carried_over)
        try:
            system.expect(system.unknowns.variation(start))
            found = newton(system, start, mu, self._tolerance)
            system.require_steady(found, mu)
            if not kind.amplitude(found) > 0.5 * kind.amplitude(start):
                raise ConvergenceError(
                    "it ended nearer to a steady state, as it may beside a Hopf point"
                )
            if system is self.system:
                self._require_branch(solution, start, found)
        except ConvergenceError as error:
            return replace(failed, order_failure=str(error))

        outputs = system.outputs(found, mu) | kind.extra_outputs(found)
        before = own.system.outputs(state, mu) | own.kind.extra_outputs(state)
        changes = {name: outputs[name] - before[name] for name in outputs}
        full = self.system.model
        size = mean_norm(full, kind.coefficients(found), full.space.primal, mu)
        distance = mean_norm(full, kind.coefficients(found - start), full.space.primal, mu)
        floor = self.model.data.floors_of(solution.cluster).norm
        return OrderCheck(self.order, outputs, changes, distance / max(size, floor), None)

    def _carried_over(self, state: Array) -> Array:
        """A state of the run, interpolated in the elements of this order."""
        return interpolated(self.own.model.space, state, self.system.model.space)

    def _require_branch(self, solution: Solution, start: Array, found: Array) -> None:
        """Raise ConvergenceError if the solve went over half the way to another steady branch.

        That may happen beside a bifurcation, which the order moves.
        """
        unknowns = self.system.unknowns
        space = self.own.model.space

        def rivals() -> list[tuple[str, int, Array, Array]]:
            others = (s for s in self.model.solve_all(solution.parameters) if s.converged)
            others = (s for s in others if s.branch != solution.branch and s.period is None)
            return [(s.branch, s.cluster, *reduced_state(s)[1:]) for s in others]

        for name, k, theta, x in on_root(space.comm, rivals):
            other = self._carried_over(reduced_on(space, self.model.queries.fields, k, theta, x))
            # Only the way to the other branch counts, since the mesh's error may be far longer.
            sizes = np.maximum(*(unknowns.variation(u * unknowns.dynamic) for u in (start, other)))
            metric = Metric(unknowns, sizes)
            way = other - start
            length = metric.norm(way)
            if length > _SAME_STATE and metric.dot(found - start, way) > 0.5 * length**2:
                raise ConvergenceError(
                    f"it ended nearer to the branch {name}, as it may beside a bifurcation"
                )


def _with_order(study: Study, order: int) -> Study:
    """The checked study with elements of another order."""
    if study.script is not None:
        raise InputError("a script chooses its own elements; for another order, change and run it")
    if isinstance(order, bool) or order not in range(1, MAX_ORDER + 1):
        raise InputError(f"the order must be a whole number from 1 to {MAX_ORDER}, not {order!r}")
    if order == study.elements.order:
        raise InputError(f"the run has order {order} itself; give another, such as {order + 1}")
    study = study.changed("elements", order=int(order))
    check_study(study)
    return study
