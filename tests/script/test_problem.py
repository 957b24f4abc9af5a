"""A user's DOLFINx objects give the discrete equations that DOLFINx itself assembles."""

from functools import partial

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, la, mesh
from ranks import on_ranks

import hpcrom
from hpcrom.fom.discrete_problem import discretize
from hpcrom.fom.forms.terms import multiply

dx = ufl.dx


def lagrange(domain, degree, **more):
    return basix.ufl.element("Lagrange", domain.basix_cell(), degree, **more)


def left(x):
    return np.isclose(x[0], 0)


def wavy(function, phase=0.0):
    """Fills any function with smooth values that do not depend on the partition."""
    space = function.function_space
    if space.ufl_element().is_mixed:
        for i in range(space.num_sub_spaces):
            wavy(function.sub(i), phase + i)
        return function
    waves = 1.0 + np.arange(space.value_size)[:, None]
    function.interpolate(lambda x: 1 + 0.4 * np.sin(waves * x[0] + 2 * x[1] + phase))
    function.x.scatter_forward()
    return function


def heated(comm):
    """Data of many kinds, tagged measures, and a parameter as a boundary value."""
    domain = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [4, 3])
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = wavy(fem.Function(V)), ufl.TestFunction(V)
    k = wavy(fem.Function(fem.functionspace(domain, ("DG", 0))))
    wind = wavy(fem.Function(fem.functionspace(domain, ("RT", 1))))
    source = wavy(fem.Function(fem.functionspace(domain, ("Lagrange", 3))))
    tensor = fem.Constant(domain, [[2.0, 0.3], [0.3, 1.0]])
    a, wall = fem.Constant(domain, 0.7), fem.Constant(domain, 1.2)
    top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, top, 7))
    half = mesh.locate_entities(domain, 2, lambda x: x[0] < 1.01)
    cells = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, half, 3))
    F = k * ufl.dot(tensor * ufl.grad(u), ufl.grad(v)) * cells + ufl.dot(wind, ufl.grad(u)) * v * dx
    F += a * ufl.exp(u * source) * v * cells(3) + source.dx(0) * v * dx + k * u**4 * v * ds(7)
    bcs = [fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, left), V)]
    parameters = {"a": (a, 0.5, 1), "wall": (wall, 1, 2)}
    return F, u, bcs, parameters, a * ufl.sqrt(k + u**2) * ds(7) + u * cells(3)


def pressure_first(comm):
    """A mixed space whose constraint comes first, on quadrilaterals."""
    domain = mesh.create_unit_square(comm, 3, 2, mesh.CellType.quadrilateral)
    elements = [lagrange(domain, 1), lagrange(domain, 2, shape=(2,))]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    w = wavy(fem.Function(W))
    (p, u), (q, v) = ufl.split(w), ufl.TestFunctions(W)
    Re = fem.Constant(domain, 30.0)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) / Re + ufl.dot(ufl.grad(u) * u, v)) * dx
    F -= (p * ufl.div(v) + q * ufl.div(u)) * dx
    V, _ = W.sub(1).collapse()
    dofs = fem.locate_dofs_geometrical((W.sub(1), V), left)
    bcs = [fem.dirichletbc(wavy(fem.Function(V), 2.0), dofs, W.sub(1))]
    return F, w, bcs, {"Re": (Re, 10, 50)}, w.sub(0) * w.sub(1)[1] * dx


def three_species(comm):
    """A blocked space that is no vector, as the derivative of an energy."""
    domain = mesh.create_unit_interval(comm, 6)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u = wavy(fem.Function(V))
    c = fem.Constant(domain, 2.0)
    energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) + c * ufl.cosh(u[0] * u[2]) + u[1] ** 4) * dx
    return ufl.derivative(energy, u, ufl.TestFunction(V)), u, [], {"c": (c, 1, 3)}, energy


def on_submesh(comm, chosen):
    """On those cells of a square whose middles are `chosen`."""
    whole = mesh.create_unit_square(comm, 8, 8)
    cells = np.arange(len(whole.geometry.dofmaps[0]), dtype=np.int32)
    cells = cells[chosen(mesh.compute_midpoints(whole, 2, cells).T)]
    domain = mesh.create_submesh(whole, 2, cells)[0]
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = wavy(fem.Function(V)), ufl.TestFunction(V)
    c = fem.Constant(domain, 2.0)
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - c * ufl.exp(u) * v) * dx + u * v * ufl.ds
    bcs = [fem.dirichletbc(0.5, fem.locate_dofs_geometrical(V, left), V)]
    return F, u, bcs, {"c": (c, 1, 3)}, u**2 * ufl.ds


def corner(comm):
    """It is so small that some ranks may have none of its cells."""
    return on_submesh(comm, lambda x: x[0] + x[1] < 0.4)


def stripes(comm):
    """A rank may own a vertex of it that only its ghost cells touch."""
    return on_submesh(comm, lambda x: np.sin(14 * x[0] + 9 * x[1]) > 0)


def with_history(comm):
    """The wind is part of a mixed function, and a source imposes its points on all terms."""
    F, w, bcs, parameters, output = pressure_first(comm)
    domain = w.function_space.mesh
    _, wind = wavy(fem.Function(w.function_space), 1.0).split()
    points = basix.ufl.quadrature_element("quadrilateral", degree=2)
    source = fem.Function(fem.functionspace(domain, points))
    source.x.array[:] = 0.3
    (_, u), (_, v) = ufl.split(w), ufl.TestFunctions(w.function_space)
    F += ufl.dot(ufl.grad(u) * wind, v) * dx + source * v[0] * dx
    return F, w, bcs, parameters, output


def tensor_valued(comm):
    """The output holds a view of one entry of the state."""
    domain = mesh.create_unit_square(comm, 3, 2)
    V = fem.functionspace(domain, ("Lagrange", 1, (2, 2)))
    tau, c = wavy(fem.Function(V)), fem.Constant(domain, 2.0)
    F = ufl.inner(c * tau + tau * tau, ufl.TestFunction(V)) * dx
    return F, tau, [], {"c": (c, 1, 3)}, tau.sub(1) * tau[1, 0] ** 2 * dx


CASES = (heated, pressure_first, three_species, corner, stripes, with_history, tensor_valued)
CASES = {case.__name__: case for case in CASES}


def abscissae(space):
    """1 + x at each value of a function, ghosts too."""
    values = fem.Function(space).x.array
    mixed = space.ufl_element().is_mixed
    for part in [space.sub(i) for i in range(space.num_sub_spaces)] if mixed else [space]:
        own, places = part.collapse() if mixed else (part, slice(None))
        x = own.tabulate_dof_coordinates()[:, 0]
        values[np.ravel(places) if mixed else places] = 1 + np.repeat(x, own.dofmap.bs)
    return values


def mismatches(name):
    """Of the residual, the boundary values, the output and the nodes, against DOLFINx."""
    comm = MPI.COMM_WORLD
    F, u, bcs, parameters, output = CASES[name](comm)
    before = u.x.array.copy()
    problem = hpcrom.Problem(F, u, bcs, parameters=parameters, outputs={"it": output})
    discrete = discretize(problem)
    assert (u.x.array == before).all()
    model, mu = discrete.model, np.array([float(own[0].value) for own in parameters.values()])

    def as_state(values):
        other = fem.Function(u.function_space)
        other.x.array[:] = values
        other.x.scatter_forward()
        return hpcrom.Problem(ufl.replace(F, {u: other}), other, bcs, parameters=parameters).initial

    def distance(own, expected):
        return comm.allreduce(np.abs(own - expected).max(initial=0), MPI.MAX)

    residual = fem.assemble_vector(fem.form(F))
    residual.scatter_reverse(la.InsertMode.add)
    values = u.x.array.copy()
    for bc in bcs:
        bc.set(values)
    imposed = np.where(model.fixed, model.theta(mu) @ model.boundary, problem.initial)
    expected = comm.allreduce(fem.assemble_scalar(fem.form(output)))
    return [
        distance(model.reaction(problem.initial, mu), as_state(residual.array)),
        distance(imposed, as_state(values)),
        abs(discrete.measure(problem.initial, mu)["it"] - expected),
        distance(model.space.points[:, 0], as_state(abscissae(u.function_space)) - 1),
    ]


def all_mismatches():
    return [mismatches(name) for name in CASES]


@pytest.mark.parametrize("name", CASES)
def test_the_equations_are_those_of_dolfinx(name):
    assert max(mismatches(name)) < 1e-11


@pytest.mark.slow
def test_they_are_so_on_a_mesh_with_ghost_cells():
    assert np.max(on_ranks(3, all_mismatches)) < 1e-11


class Rod:
    """Two fields on an interval."""

    def __init__(self):
        self.domain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
        self.W = fem.functionspace(
            self.domain, basix.ufl.mixed_element([lagrange(self.domain, 1)] * 2)
        )
        self.w = fem.Function(self.W)
        self.c = fem.Constant(self.domain, 2.0)
        self.a, self.b = ufl.split(self.w)
        self.trial, self.test = ufl.TrialFunctions(self.W), ufl.TestFunctions(self.W)
        v, q = self.test
        self.first = (self.a.dx(0) * v.dx(0) + (self.c * self.a + self.b) * v) * dx
        self.second = (self.b.dx(0) * q.dx(0) + (self.b - self.a) * q) * dx

    def problem(self, residual=None, state=None, **more):
        more.setdefault("parameters", {"c": (self.c, 1, 3)})
        residual = self.first + self.second if residual is None else residual
        return hpcrom.Problem(residual, self.w if state is None else state, **more)


def rates(problem, value=2.0):
    """The finite eigenvalues of J v + s M v = 0 at rest, the largest first."""
    model, mu = discretize(problem).model, np.array([value])
    units = np.eye(model.space.owned)
    jacobian = np.array([model.derivative(0 * v, mu, [v]) for v in units]).T
    inverses = np.linalg.eigvals(np.linalg.solve(jacobian, multiply(model.inertia(mu), units).T))
    return np.sort_complex(-1 / inverses[np.abs(inverses) > 1e-10])[::-1]


def test_the_inertia_gives_the_growth_rates():
    rod = Rod()
    (da, db), (v, q) = rod.trial, rod.test
    # The uniform mode: a' = -c a - b, and b' = a - b or b = a.
    assert rates(rod.problem())[0] == pytest.approx((-3 + 3**0.5 * 1j) / 2)
    assert rates(rod.problem(inertia=4 * da * v * dx))[0] == pytest.approx(-3 / 4)
    assert rates(rod.problem(inertia=rod.c**2 * da * v * dx), 3.0)[0] == pytest.approx(-4 / 9)
    both = rod.problem(inertia=(2 * da * v + db.dx(0) * q.dx(0) + 2 * db * q) * dx)
    assert np.abs(rates(both) - (-3 + 3**0.5 * 1j) / 4).min() < 1e-10


def test_an_equation_may_have_either_sign():
    rod = Rod()
    turned = rod.problem(rod.first - rod.second, fields=["a", "b"])
    assert rates(turned) == pytest.approx(rates(rod.problem()))
    assert ["db/dt" in warning for warning in turned.warnings] == [True]


def test_a_blocked_problem_is_the_same_as_a_mixed_one():
    rod = Rod()
    A, B = (fem.functionspace(rod.domain, ("Lagrange", 1)) for _ in range(2))
    a, b = fem.Function(A, name="a"), fem.Function(B, name="b")
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(A, B))
    F = (a.dx(0) * v.dx(0) + (rod.c * a + b) * v + b.dx(0) * q.dx(0) + (b - a) * q) * dx
    for residual in F, ufl.extract_blocks(F):
        problem = rod.problem(residual, [a, b])
        assert list(problem.symbols.space.fields) == ["a", "b"]
        assert rates(problem) == pytest.approx(rates(rod.problem()))
    ends = fem.dirichletbc(5.0, np.array([0], np.int32), B)
    model = discretize(rod.problem(F, [a, b], bcs=[ends])).model
    assert model.boundary[0][model.space.mask("b") & model.fixed].tolist() == [5]


def test_multipliers_have_no_time_derivative():
    F, w, bcs, parameters, _ = pressure_first(MPI.COMM_SELF)
    space = hpcrom.Problem(F, w, bcs, parameters=parameters).symbols.space
    assert {name: field.constraint for name, field in space.fields.items()} == {
        "velocity": False,
        "pressure": True,
    }


def equal_order(continuity):
    """A flow in P1-P1, with this equation of u, p and q beside the pressure's stabilization."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    elements = [lagrange(domain, 1, shape=(2,)), lagrange(domain, 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    w = fem.Function(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    nu = fem.Constant(domain, 2.0)
    momentum = ufl.grad(u) * u + ufl.grad(p) - nu * ufl.div(ufl.grad(u))
    F = nu * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(u) * u + u, v) - p * ufl.div(v)
    F += continuity(u, p, q) + 0.01 * ufl.dot(momentum, ufl.grad(q))
    inertia = ufl.dot(ufl.TrialFunctions(W)[0], v) * dx
    return partial(hpcrom.Problem, F * dx, w, parameters={"nu": (nu, 1, 3)}), inertia


def test_a_stabilized_pressure_has_no_time_derivative():
    problem, inertia = equal_order(lambda u, p, q: ufl.div(u) * q)
    assert rates(problem()) == pytest.approx(rates(problem(inertia=inertia)))
    assert ["stabilized pressure" in warning for warning in problem().warnings] == [True]


def test_a_density_or_a_stress_has_one():
    for equation in (
        lambda u, rho, q: ufl.div((1 + rho) * u) * q,
        lambda u, stress, q: (stress - u[0].dx(0)) * q,
    ):
        problem, _ = equal_order(equation)
        assert not any(field.constraint for field in problem().symbols.space.fields.values())


def test_blocks_are_told_by_their_spaces():
    rod = Rod()
    A, B = (fem.functionspace(rod.domain, ("Lagrange", 1)) for _ in range(2))
    a, b = ufl.TrialFunction(A), ufl.TrialFunction(B)
    v, q = ufl.TestFunction(A), ufl.TestFunction(B)
    state = [fem.Function(A), fem.Function(B)]
    first = (state[0].dx(0) * v.dx(0) + (rod.c * state[0] + b) * v) * dx
    second = (state[1].dx(0) * q.dx(0) + (state[1] - a) * q) * dx
    assert rates(rod.problem([first, second], state)) == pytest.approx(rates(rod.problem()))


def test_a_condition_holds_all_functions_on_its_space():
    rod = Rod()
    V = fem.functionspace(rod.domain, ("Lagrange", 1))
    a, b, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    end = fem.dirichletbc(5.0, np.array([0], np.int32), V)
    problem = rod.problem([rod.c * a * v * dx, b * v * dx], [a, b], bcs=[end])
    assert discretize(problem).model.fixed.sum() == 2


def on_space(rod, element):
    u = fem.Function(fem.functionspace(rod.domain, element))
    return {"residual": rod.c * u * ufl.TestFunction(u.function_space) * dx, "state": u}


def elsewhere():
    return fem.Function(fem.functionspace(Rod().domain, ("Lagrange", 1)), name="far")


def foreign_condition(rod):
    V = fem.functionspace(rod.domain, ("Lagrange", 1))
    return fem.dirichletbc(0.0, np.array([0], np.int32), V)


def acoustics():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    elements = [lagrange(domain, 1, shape=(2,)), lagrange(domain, 1)]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(elements)))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    return {"residual": (ufl.dot(ufl.grad(p), v) + (ufl.div(u) + p) * q) * dx, "state": w}


def serendipity():
    geometry = basix.ufl.element("serendipity", "quadrilateral", 2, shape=(2,))
    nodes = [[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0], [0, 0.5], [1, 0.5], [0.5, 1]]
    return on_mesh(mesh.create_mesh(MPI.COMM_SELF, np.arange(8)[None], geometry, np.array(nodes)))


def ring():
    """An interval whose ends are one vertex."""
    line = mesh.create_unit_interval(MPI.COMM_SELF, 3)
    cells = np.array([[0, 1], [1, 2], [2, 0]])
    closed = mesh.create_mesh(MPI.COMM_SELF, cells, line.ufl_domain(), np.eye(3)[:, :1].copy())
    joined = cpp.mesh.Mesh_float64(
        line.comm, closed._cpp_object.topology, line._cpp_object.geometry
    )
    return on_mesh(mesh.Mesh(joined, ufl.Mesh(line.ufl_domain().ufl_coordinate_element())))


def on_mesh(domain):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    return {"residual": u * ufl.TestFunction(u.function_space) * dx, "state": u}


REFUSED = {
    "discontinuous P of degree 1": lambda r: on_space(r, ("DG", 1)),
    "continuous": lambda r: {
        "residual": r.first + ufl.jump(r.a.dx(0)) * ufl.jump(r.test[0].dx(0)) * ufl.dS
    },
    "the type vertex": lambda r: {"residual": r.first + r.a * r.test[0] * ufl.dP},
    r"ds\(3\) has no tags": lambda r: {"residual": r.first + r.a * r.test[0] * ufl.ds(3)},
    "'far' lies on another mesh": lambda r: {
        "residual": r.first + elsewhere() * r.test[0] * dx(r.domain)
    },
    "it is compiled": lambda r: {"residual": fem.form(r.first)},
    "linear in the test function": lambda r: {"residual": r.first + r.test[0] ** 2 * dx},
    "no test function": lambda r: {"residual": r.a * dx},
    "does not hold the Function": lambda r: {"state": fem.Function(r.W)},
    "a part of another function": lambda r: {"state": r.w.sub(0)},
    "must be a dolfinx.fem.Function": lambda r: {"state": r.a},
    "needs parameters": lambda r: {"parameters": {}},
    "scalar dolfinx.fem.Constant": lambda r: {"parameters": {"c": (2.0, 1, 3)}},
    "meaning of its own": lambda r: {"parameters": {"x": (r.c, 1, 3)}},
    "range must rise": lambda r: {"parameters": {"c": (r.c, 3, 1)}},
    "'d'.*stands in no form": lambda r: {"parameters": {"d": (fem.Constant(r.domain, 1.0), 1, 3)}},
    r"bcs\[0\] is a condition on another space": lambda r: {"bcs": [foreign_condition(r)]},
    "'m'.*scalar form": lambda r: {"outputs": {"m": r.first}},
    "'m'.*does not hold the state": lambda r: {"outputs": {"m": r.w.sub(0).collapse() * dx}},
    "'m'.*UFL form, with a measure": lambda r: {"outputs": {"m": r.a}},
    "another field's equation": lambda r: {
        "inertia": (r.trial[0] * r.test[1] + r.trial[1] * r.test[0]) * dx
    },
    "vanishes within": lambda r: {"inertia": (r.c - 1.5) * r.trial[0] * r.test[0] * dx},
    "no field is left": lambda r: acoustics(),
    "serendipity": lambda r: serendipity(),
    "as a periodic one": lambda r: ring(),
    "3 name": lambda r: {"fields": ["a", "b", "c"]},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_taken_is_named(cause):
    rod = Rod()
    with pytest.raises(hpcrom.InputError, match=cause):
        rod.problem(**REFUSED[cause](rod))
