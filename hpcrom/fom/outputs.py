"""The study's outputs, in a shape that both the full and the reduced model can evaluate."""

from dataclasses import dataclass, field

import basix
import numpy as np
import ufl

from hpcrom.equations.navier_stokes import NavierStokes
from hpcrom.errors import InputError
from hpcrom.fom.conditions.dirichlet import Affine, at_rest
from hpcrom.fom.conditions.multipoint import off_axis, slip_sides
from hpcrom.fom.forms.builder import general_terms
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.terms import Terms, multiply
from hpcrom.fom.model import FullModel
from hpcrom.fom.space import Field, Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.surfaces import Surface, find_surface
from hpcrom.parallel.groups import allreduce, on_root
from hpcrom.study.checks import blaming
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import OutputSection, Study
from hpcrom.study.text import meant
from hpcrom.symbolic.expressions import COORDINATES, ONE, Expression

_REACH = 1e-3
"""How far outside a cell, as a share of it, a probe may lie: curved walls are approximated."""


@dataclass(frozen=True)
class Functional:
    """`scale` times the sum of the parts, and times the powers; or times the L2 norm over `norm`.

    Attributes:
        linear: vectors to multiply with the state.
        test: a vector to multiply with the reaction.
        constant: numbers.
        integrals: terms, each with the vector that it is to be multiplied with.
        powers: such integrals with an exponent: on a mesh that moves, they give the norm, or
            divide by the volume.
        fingerprint: of the physical group that it is taken on, if that is no boundary of the study.
    """

    scale: Expression
    norm: Mask | None = None
    linear: Affine = field(default_factory=list)
    test: Array | None = None
    constant: list[tuple[Expression, float]] = field(default_factory=list)
    fingerprint: str = ""
    integrals: list[tuple[GeneralTerm, Array]] = field(default_factory=list)
    powers: list[tuple[GeneralTerm, Array, float]] = field(default_factory=list)

    def __call__(
        self, model: FullModel, state: Array, point: Array, rate: Array | None = None
    ) -> float:
        """Collective. `rate` is du/dt, if the state is not steady."""
        values = model.domain.named(point)
        if self.norm is not None and not self.powers:
            return float(self.scale(values) * model.l2_norm(state, self.norm))
        local = sum(factor(values) * (vector @ state) for factor, vector in self.linear)
        if self.test is not None:
            local += self.test @ model.reaction(state, point)
        if self.test is not None and rate is not None:
            local += self.test @ multiply(model.weighted_mass(point), rate)
        local += sum(vector @ term(state, point) for term, vector in self.integrals)
        constant = sum(factor(values) * number for factor, number in self.constant)
        total = allreduce(model.comm, float(local)) + constant
        for term, vector, exponent in self.powers:
            total *= max(allreduce(model.comm, vector @ term(state, point)), 0.0) ** exponent
        return float(self.scale(values) * total)


def build_outputs(
    symbols: Symbols, study: Study, marks: Indices, tractions: Terms
) -> dict[str, Functional]:
    """Collective. `marks` are those of the skin."""
    outputs = {}
    for name, output in study.outputs.items():
        with blaming("outputs", name):
            outputs[name] = _build(symbols, study, output, marks, tractions)
    return outputs


def _build(
    symbols: Symbols, study: Study, output: OutputSection, marks: Indices, tractions: Terms
) -> Functional:
    space, scale = symbols.space, Expression.parse(output.scale)
    if output.integral is not None or output.mean is not None:
        return _integral(symbols, study, output, marks)
    if output.norm is not None:
        part, component = _part(space, output.norm)
        mask = space.mask(part.name) if component is None else space.component(part, component)
        if symbols.deformation is None:
            return Functional(scale, norm=mask)
        held = enumerate(space.scalars)
        slots = [i for i, (f, axis) in held if f is part and component in (None, axis)]
        square = sum(symbols.state[i] ** 2 for i in slots) * symbols.test[0] * ufl.dx
        (term,) = general_terms(symbols, square)
        root = term, 1.0 * space.components[0], 0.5
        return Functional(scale, norm=mask, constant=[(ONE, 1.0)], powers=[root])
    if output.probe is not None:
        part, component = _part(space, output.probe)
        if component is None and part.vector:
            raise InputError(f"a probe needs one component, such as {part.name}.x")
        vector = probe(space, part, component or 0, output.at or [])
        if output.minus is not None:
            vector -= probe(space, part, component or 0, output.minus)
        return Functional(scale, linear=[(ONE, vector)])
    name, force = output.flux or output.force or "", output.force is not None
    surface = _surface(space, study, marks, name, outer_only=force)
    if force:
        return _force(symbols, study, output, surface, marks, tractions)
    velocity = space.field("velocity")
    if not velocity.vector:
        raise InputError("a flux needs a velocity that is a vector")
    # The velocity is continuous, so one side of an inner facet gives its flux.
    facets = space.surface(space.on_own_cells(surface.sides))
    flux = Functional(scale, fingerprint=surface.fingerprint)
    if symbols.deformation is None:
        u = space.split(symbols.test)[velocity.name]
        flux.linear.append((ONE, _vector(space, ufl.dot(u, ufl.FacetNormal(space.mesh)) * facets)))
    else:
        u = space.split(symbols.state)[velocity.name]
        form = ufl.dot(u, ufl.FacetNormal(space.mesh)) * symbols.test[0] * facets
        flux.integrals.extend((t, 1.0 * space.components[0]) for t in general_terms(symbols, form))
    return flux


def _surface(space: Space, study: Study, marks: Indices, name: str, *, outer_only: bool) -> Surface:
    names = list(study.boundary)
    return on_root(
        space.comm, lambda: find_surface(space.data, marks, names, name, outer_only=outer_only)
    )


def _vector(space: Space, *forms: ufl.Form) -> Array:
    """Of their sum. Each may have facets of its own, which one UFL form cannot."""
    return np.asarray(sum(space.vector(space.compile(space.weighted(form))) for form in forms))


def _integral(symbols: Symbols, study: Study, output: OutputSection, marks: Indices) -> Functional:
    """A term with the test function 1 or, for a mean, 1 over the volume."""
    space, over = symbols.space, output.over and meant(output.over, symbols.inside)
    test, measure, fingerprint = symbols.test[0], ufl.dx(space.mesh), ""
    if over in symbols.inside:
        test = test * symbols.inside[over]
    elif output.over is not None:
        surface = _surface(space, study, marks, output.over, outer_only=False)
        measure, fingerprint = space.surface(space.on_own_cells(surface.sides)), surface.fingerprint
    names = symbols.of_state(on_facets=measure.integral_type() != "cell")
    integrand = symbols(str(output.integral if output.mean is None else output.mean), names)
    ones, powers = 1.0 * space.components[0], []
    if output.mean is not None:
        (whole,) = general_terms(symbols, test * measure)
        if not (volume := allreduce(space.comm, ones @ whole(ones, study.domain.middle))) > 0:
            raise InputError("there is no mean over the axis, which has no area")
        ones /= volume
        powers = [] if symbols.deformation is None else [(whole, ones, -1.0)]
    integrals = [(term, ones) for term in general_terms(symbols, integrand * test * measure)]
    scale = Expression.parse(output.scale)
    return Functional(scale, fingerprint=fingerprint, integrals=integrals, powers=powers)


def _part(space: Space, name: str) -> tuple[Field, int | None]:
    name, dot, axis = name.partition(".")
    part = space.field(name)
    if dot and not (part.vector and axis in COORDINATES[: part.components]):
        raise InputError(f"{name} has no component '{axis}'")
    return part, COORDINATES.index(axis) if dot else None


def _force(
    symbols: Symbols,
    study: Study,
    output: OutputSection,
    surface: Surface,
    marks: Indices,
    tractions: Terms,
) -> Functional:
    """The force of the fluid on a boundary, from the reaction: twice the order of a direct sum.

    The reaction also holds the stress on the neighbouring facets that its weight reaches, and all
    terms on the boundary. Those are taken off again.
    """
    space = symbols.space
    if study.fluid is None:
        raise InputError("a force needs the stress of a [fluid]")
    if space.axisymmetric and output.component != "x":
        raise InputError("the force on a body of revolution has only an x component")
    fluid, (velocity, axis) = NavierStokes(study), _part(space, f"velocity.{output.component}")
    weight = 1.0 * space.on_facets(velocity, axis or 0, space.on_own_cells(surface.sides))
    moves, normal = symbols.deformation is not None, ufl.FacetNormal(space.mesh)
    # These forms are linear in the state u, p. On a fixed mesh they are assembled as vectors.
    (w, _), (u, p) = ufl.split(space.function(weight)), ufl.split(symbols.test)
    if moves:
        (w, _), (u, p) = ufl.split(symbols.test), ufl.split(symbols.state)
    reached = space.ghosted(weight)[velocity.dofs].any(axis=(1, 2))[:, None]
    outer = space.on_own_cells((marks != INTERIOR) & ~surface.sides) & off_axis(space)
    others = space.surface(outer & reached)
    viscous = [ufl.dot(ufl.grad(u) * normal, w) * others]
    pressure = [-p * ufl.dot(normal, w) * others]
    if any(boundary.slip is True for boundary in study.boundary.values()):
        bending, pushing = fluid.on_slip_walls(space, u, p, w)
        # On its own slip walls the reaction is the true stress. Adding div u there, which is zero
        # only in the limit, would halve the order.
        own = space.surface(slip_sides(space, study) & space.on_own_cells(surface.sides))
        viscous += [bending, space.div(u) * ufl.dot(normal, w) * own]
        pressure.append(pushing)
    parts, pointwise = [(ONE, pressure)], []
    if fluid.uniform:
        # The stress's part grad(u)^T n vanishes on a wall at rest.
        resting = [index for index, wall in enumerate(study.boundary.values()) if at_rest(wall)]
        if (moving := surface.sides & ~np.isin(marks, resting)).any():
            sides = space.surface(space.on_own_cells(moving))
            viscous.append(-ufl.dot(ufl.grad(u).T * normal, w) * sides)
        parts.insert(0, (fluid.viscosity, viscous))
    else:
        strain, (v, _) = ufl.sym(ufl.grad(ufl.split(symbols.state)[0])), ufl.split(symbols.test)
        stress = 2 * fluid.varying_viscosity(symbols) * ufl.dot(strain * normal, v) * others
        pointwise = [stress, *fluid.on_pressure_boundaries(symbols)]
    linear = [] if moves else [(factor, _vector(space, *forms)) for factor, forms in parts]
    if moves:
        pointwise += [symbols(factor) * form for factor, forms in parts for form in forms]
    terms = [*tractions.general, *(t for form in pointwise for t in general_terms(symbols, form))]
    terms = [term for term in terms if allreduce(space.comm, term.values_per_mode)]
    constant = [
        (theta, float(allreduce(space.comm, weight @ f))) for theta, f in tractions.constant
    ]
    scale, integrals = Expression.parse(output.scale), [(term, weight) for term in terms]
    return Functional(scale, None, linear, -weight, constant, surface.fingerprint, integrals)


def probe(space: Space, part: Field, component: int, at: list[float]) -> Array:
    """Collective. The vector whose product with a state is its value at a point.

    Of the cells that hold the point, on whatever ranks, exactly one counts.
    """
    if len(at) != space.data.dimension:
        raise InputError(f"a point of this mesh has {space.data.dimension} coordinates")
    corners, point = space.corners, np.array(at)
    low, high = corners.min(axis=1), corners.max(axis=1)
    slack = 0.25 * (high - low).max(axis=1, keepdims=True)
    found = [(np.inf, -1, 0, point)]
    for near in np.flatnonzero(((point >= low - slack) & (point <= high + slack)).all(axis=1)):
        # Centred on the point, or round-off stalls the search in a mesh far from the origin.
        outside, reference = _pull_back(space, corners[near] - point)
        found.append((round(outside, 9), int(space.cells[near]), int(near), reference))
    outside, original, cell, reference = min(found, key=lambda entry: entry[:2])
    best = min(space.comm.allgather((outside, original)))
    if best[0] > _REACH:
        raise InputError(f"the point ({', '.join(f'{x:g}' for x in at)}) lies outside the mesh")
    vector = space.zeros()
    if best == (outside, original):
        vector[part.dofs[cell, :, component]] = part.element.tabulate(0, reference[None]).ravel()
    return space.accumulate(vector)


def _pull_back(space: Space, corners: Array) -> tuple[float, Array]:
    """How far the origin lies outside this cell, and its reference coordinates."""
    reference = basix.geometry(basix.CellType[space.data.cell]).mean(axis=0)
    for _ in range(20):
        position, *slopes = space.geometry_table(reference[None])[:, 0] @ corners
        step = np.linalg.lstsq(np.transpose(slopes), -position, rcond=None)[0]
        reference = np.clip(reference + step, -1, 2)
        if np.abs(step).max() < 1e-9:
            beyond = (reference.sum() if space.data.simplex else reference.max()) - 1
            return float(max(0.0, beyond, -reference.min())), reference
    return np.inf, reference
