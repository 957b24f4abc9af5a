"""From a study to its full-order model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcrom.fom.balance import check_balance
from hpcrom.fom.data import boundary_values, check_length, nodal, tractions
from hpcrom.fom.equations import UserEquations
from hpcrom.fom.model import FullModel
from hpcrom.fom.navier_stokes import NavierStokes
from hpcrom.fom.outputs import Functional, build_outputs
from hpcrom.fom.space import Space
from hpcrom.mesh.boundaries import ignored_facets, mark_boundaries
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.files import load_mesh
from hpcrom.mesh.parts import check_parts
from hpcrom.mesh.skin import skin_of
from hpcrom.parallel.groups import Comm, on_root
from hpcrom.study.checks import blaming
from hpcrom.study.domain import Array, Indices
from hpcrom.study.expressions import Expression
from hpcrom.study.schema import Study


@dataclass(frozen=True)
class Problem:
    """`warnings` say where the discrete problem is not quite the one that the study states.

    `marks` are those of the skin of the mesh.
    """

    study: Study
    model: FullModel
    outputs: dict[str, Functional]
    warnings: list[str]
    marks: Indices

    def measure(self, state: Array, point: Array) -> dict[str, float]:
        """Collective. Every output."""
        return {name: output(self.model, state, point) for name, output in self.outputs.items()}

    def interpolate(
        self, fields: Mapping[str, Sequence[float | str]], point: Array, rest: Array | float = 0.0
    ) -> Array:
        """Collective. The state with these formulas, and the other fields as in `rest`."""
        space, values = self.model.space, self.model.domain.named(point)
        state = np.zeros(space.owned) + rest
        for name, formulas in fields.items():
            field = space.field(name)
            state[space.mask(name)] = 0
            check_length(field, formulas)
            for axis, formula in enumerate(formulas):
                state += nodal(
                    space, Expression.parse(formula), space.component(field, axis), values
                )
        return state


def equations_of(study: Study) -> NavierStokes | UserEquations:
    if study.equations is not None:
        return UserEquations(study, Path(study.equations.file))
    assert study.fluid is not None
    return NavierStokes(study.fluid)


def build_problem(study: Study, comm: Comm, mesh: MeshData | None = None) -> Problem:
    """Collective. Finds every fault of the study that needs the mesh, and solves nothing."""
    mesh = load_mesh(study, comm) if mesh is None else mesh.sliced(comm)
    data, equations = skin_of(mesh), equations_of(study)
    # First, or the facets of a seam would be reported as lacking a condition.
    warnings = on_root(comm, lambda: check_parts(data, study.boundary))
    marks = on_root(comm, lambda: mark_boundaries(data, study.boundary))
    warnings += on_root(comm, lambda: ignored_facets(data, study.boundary))
    elements = equations.elements(data, study.elements.order)
    space = Space(mesh, data, marks, elements, equations.constraints)
    fixed, boundary = boundary_values(space, study)
    surface_loads = tractions(space, study)
    outputs = build_outputs(space, study, marks, surface_loads)
    terms = equations.terms(space)
    terms.constant += surface_loads
    model = FullModel(space, study.domain, terms, fixed, boundary)
    warnings += check_balance(model, study, marks, boundary)
    problem = Problem(study, model, outputs, warnings, marks)
    for name, branch in study.branches.described.items():
        with blaming("branches", name, "guess"):
            middle = study.domain.from_scaled(np.full(len(study.domain), 0.5))
            problem.interpolate(branch.guess or {}, middle)
    return problem
