"""The mesh's own error: how a full-order solution changes with the order of the elements."""

from dataclasses import replace

import numpy as np

from hpcrom.equations.build import build_problem
from hpcrom.errors import ConvergenceError, InputError
from hpcrom.fom.transfer import interpolated
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.census import Census
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.orbits.harmonic_solver import Pool
from hpcrom.parallel.groups import Groups, on_root
from hpcrom.rom.answers import Solution, reduced_state
from hpcrom.rom.model import Model
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.solvers.scales import Metric
from hpcrom.solvers.system import NonlinearSystem
from hpcrom.study.checks import check_study
from hpcrom.study.domain import Array
from hpcrom.study.schema import MAX_ORDER, Study
from hpcrom.workflows.memory_estimate import checked_needs
from hpcrom.workflows.model_file import reduced_on
from hpcrom.workflows.summary import OrderCheck
from hpcrom.workflows.validate.against_full_order import mean_norm, reference_solver

_SAME_STATE = 1e-4
"""Branches that differ by less than this share of a field are one, as at their bifurcation."""


class OtherOrder:
    """The problem of a run, on its mesh, with elements of another order. All is collective."""

    def __init__(
        self, own: FullOrderSystem, model: Model, mesh: MeshData, groups: Groups, order: int
    ) -> None:
        self.own, self.model, self.order = own, model, order
        study = _with_order(own.problem.study, order)
        needs = checked_needs(study, Census.of(mesh), groups)
        problem = groups.each(lambda: build_problem(study, groups.comm, mesh))
        if problem.model.space.size == own.model.space.size:
            raise InputError(f"the equations have the same elements at order {order} as in the run")
        self.system = groups.each(
            lambda: FullOrderSystem(problem, method=needs.method, spare=needs.spare)
        )
        self._pool = Pool(self.system)

    def check(self, solution: Solution, own: NonlinearSystem, state: Array | None) -> OrderCheck:
        """Newton's method starts from the full-order `state` at the point of this answer.

        `own` is the system that the state solves: the run's, or that of its orbits.
        """
        failed = OrderCheck(self.order, None, None, None, "there is no state to start from")
        if state is None:
            return failed
        system: NonlinearSystem = self.system
        mu = np.array([*solution.parameters.values()])
        if isinstance(own, OrbitSystem):
            system, start = self._orbit(own, state)
        else:
            start = self._carried_over(state)
        sizes = system.unknowns.variation(start)
        try:
            system.expect(sizes)
            found = newton(system, start, mu, reference_solver(self.own.problem.study).tolerance)
            system.require_steady(found, mu)
            if not isinstance(system, OrbitSystem):
                self._require_branch(solution, start, found)
            elif not system.amplitude(found) > 0.5 * system.amplitude(start):
                raise ConvergenceError(
                    "it ended nearer to a steady state, as it may beside a Hopf point"
                )
        except ConvergenceError as error:
            return replace(failed, order_failure=str(error))
        outputs, before = system.outputs(found, mu), own.outputs(state, mu)
        tables: tuple[Array, Array] = found[None], (found - start)[None]
        if isinstance(system, OrbitSystem):
            outputs["period"], before["period"] = system.period(found), system.period(start)
            tables = system.coefficients_of(found), system.coefficients_of(found - start)
        changes = {name: outputs[name] - before[name] for name in outputs}
        full, floor = self.system.model, self.model.data.floors_of(solution.cluster).norm
        size, distance = (mean_norm(full, table, full.space.primal, mu) for table in tables)
        return OrderCheck(self.order, outputs, changes, distance / max(size, floor), None)

    def _orbit(self, own: OrbitSystem, state: Array) -> tuple[OrbitSystem, Array]:
        """The equations of this order's orbits, with the phase of the start; and that start."""
        rows = np.array([*map(self._carried_over, own.coefficients_of(state))])
        scales = own.unknowns.variation(state)[: len(self.system.unknowns.counted)]
        reference = rows[1:3] * Metric(self.system.unknowns, scales).weights
        system = OrbitSystem(self.system, own.harmonics, reference, self._pool)
        return system, system.join(rows, own.frequency(state))

    def _carried_over(self, state: Array) -> Array:
        return interpolated(self.own.model.space, state, self.system.model.space)

    def _require_branch(self, solution: Solution, start: Array, found: Array) -> None:
        """Beside a bifurcation, which the order moves, the solve may end on another branch."""
        unknowns, space = self.system.unknowns, self.own.model.space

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
    if isinstance(order, bool) or order not in range(1, MAX_ORDER + 1):
        raise InputError(f"the order must be a whole number from 1 to {MAX_ORDER}, not {order!r}")
    if order == study.elements.order:
        raise InputError(f"the run has order {order} itself; give another, such as {order + 1}")
    check_study(study := study.changed("elements", order=int(order)))
    return study
