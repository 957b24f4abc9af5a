"""Seeded reaction-diffusion problems whose steady states and growth rates are known exactly.

Each is u_t = D u_xx + f(u; mu) on 0 < x < 1, with insulated ends and one or two fields. With
the parameters mu mapped to the coordinates x0, x1, x2 of the unit box,

    u = mixing (w + shift(mu)),    f = rate_scale mixing g(w; mu),

where g is a normal form, or a pair of scalar ones. The second of a pair may be driven by the first:

    g = (g0(w0), g1(w1 - coupling w0^2)).

That Jacobian is triangular, so the rates are those of the two forms together.

All fields have the same D. A mode cos(k pi x) thus has the rates of the uniform mode less
D (k pi)^2, and never leads. D is so large that all steady states are uniform, except that a
quadratic reaction has others, at about a thousand times the size of the uniform ones.
"""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from random import Random

import numpy as np
from generated import forms
from generated.coefficients import evaluate, island, positive, ramp, shift, signed, variation

FAMILIES = (
    "no-bifurcation",
    "fold",
    "cusp",
    "supercritical",
    "subcritical",
    "transcritical",
    "hopf",
    "bogdanov-takens",
    "isola",
    "steady-island",
    "oscillatory-island",
    "window",
    "parallel",
    "product",
    "coupled",
)
"""Seed n belongs to the family number n modulo 15."""

DIFFUSION = 100
"""D, in units of the rate scale."""

WINDOW = 10
"""The stretch at the low end of a wide range in which things happen, in the parameter's units."""

EQUATIONS = '''"""Generated problem {seed}, of the family {family}."""

import basix.ufl
from ufl import exp, grad, inner


def spaces(cell, dimension, order):
    return dict.fromkeys({fields}, basix.ufl.element("Lagrange", cell, order))


{reactions}

def terms(state, test, mesh, parameters):
    residuals = []
    for name, reaction in reactions(state, parameters).items():
        diffusion = {diffusion!r} * inner(grad(state[name]), grad(test[name]))
        residuals.append((1, (diffusion - reaction * test[name]) * mesh.dx))
    return residuals
'''


@dataclass(frozen=True)
class Parameter:
    """With s = (value - low) / unit, its coordinate is s, or s / (1 + s) if the range is wide."""

    name: str
    low: float
    high: float
    unit: float
    wide: bool

    def coordinate(self, value):
        scaled = (value - self.low) / self.unit
        return scaled / (1 + scaled) if self.wide else scaled

    def value(self, coordinate):
        scaled = coordinate / (1 - coordinate) if self.wide else coordinate
        return self.low + self.unit * scaled

    def coordinate_text(self):
        scaled = f'(parameters["{self.name}"] - {self.low!r}) / {self.unit!r}'
        return f"1 - 1 / (1 + {scaled})" if self.wide else scaled

    def span(self, value):
        """What an error is relative to: the range, or else the window and the way beyond it."""
        if self.wide:
            return max(WINDOW * self.unit, value - self.low)
        return self.high - self.low


@dataclass(frozen=True)
class Factor:
    """A normal form, with the texts of its two coefficients."""

    form: forms.NormalForm
    a: str
    b: str

    def coefficients(self, coordinates):
        return evaluate(self.a, coordinates), evaluate(self.b, coordinates)


@dataclass(frozen=True)
class State:
    """A uniform steady state, on one sheet of each factor.

    `rates` are the eigenvalues of the reaction's Jacobian, with the largest real part first.
    """

    sheets: tuple[str, ...]
    fields: dict[str, float]
    rates: tuple[complex, ...]

    @property
    def growing_modes(self):
        return sum(rate.real > 0 for rate in self.rates)


@dataclass(frozen=True, eq=False)
class Problem:
    """A point is a dictionary of the parameters' values. `field_units` has each field's size."""

    seed: int
    family: str
    parameters: tuple[Parameter, ...]
    factors: tuple[Factor, ...]
    coupling: float
    shifts: tuple[str, ...]
    mixing: np.ndarray
    field_units: dict[str, float]
    rate_scale: float
    cells: int

    @property
    def fields(self):
        return list(self.field_units)

    def coordinates(self, point):
        return [parameter.coordinate(point[parameter.name]) for parameter in self.parameters]

    def point(self, coordinates):
        pairs = zip(self.parameters, coordinates, strict=True)
        return {parameter.name: float(parameter.value(x)) for parameter, x in pairs}

    def states(self, point):
        """All uniform steady states at the point, in the order of their sheets."""
        coordinates = self.coordinates(point)
        offset = np.array([evaluate(text, coordinates) for text in self.shifts])
        choices = [factor_states(factor, coordinates) for factor in self.factors]
        states = []
        for choice in product(*choices):
            sheets, amplitudes, spectra = zip(*choice, strict=True)
            w = np.concatenate(amplitudes)
            if self.coupling:
                w[1] += self.coupling * w[0] ** 2
            values = self.mixing @ (w + offset)
            fields = dict(zip(self.fields, values.tolist(), strict=True))
            rates = np.sort_complex(self.rate_scale * np.concatenate(spectra))[::-1]
            states.append(State(sheets, fields, tuple(rates.tolist())))
        return states

    def reactions_text(self):
        """The source of `reactions(state, parameters)`, which returns f by field."""
        lines = []
        for axis, parameter in enumerate(self.parameters):
            lines.append(f"x{axis} = {parameter.coordinate_text()}")
        values = [f'state["{name}"]' for name in self.fields]
        for k, row in enumerate(np.linalg.inv(self.mixing)):
            lines.append(f"w{k} = {combination(row, values)} - ({self.shifts[k]})")
        if self.coupling:
            lines.append(f"w1 = w1 - {self.coupling!r} * w0**2")
        for k, factor in enumerate(self.factors):
            lines.append(f"a{k} = {factor.a}")
            lines.append(f"b{k} = {factor.b}")
            for row, reaction in enumerate(factor.form.reactions, start=k):
                text = reaction.format(w=f"w{k}", z=f"w{k + 1}", a=f"a{k}", b=f"b{k}")
                lines.append(f"g{row} = {text}")
        reactions = [f"g{k}" for k in range(len(self.fields))]
        lines.append("return {")
        for name, row in zip(self.fields, self.rate_scale * self.mixing, strict=True):
            lines.append(f'    "{name}": {combination(row, reactions)},')
        lines.append("}")
        return "def reactions(state, parameters):\n" + "".join(f"    {line}\n" for line in lines)

    def equations_text(self):
        return EQUATIONS.format(
            seed=self.seed,
            family=self.family,
            fields=self.fields,
            reactions=self.reactions_text(),
            diffusion=DIFFUSION * self.rate_scale,
        )

    def study_text(self):
        lines = [
            f'name = "generated-{self.seed}"',
            f"mesh.x = {{ edges = [0, 1], cells = {self.cells} }}",
            'equations.file = "equations.py"',
            'boundary.ends = { where = "1", natural = true }',
            "branches.discover = true",
        ]
        for parameter in self.parameters:
            lines.append(f"parameters.{parameter.name} = [{parameter.low!r}, {parameter.high!r}]")
        for name in self.fields:
            lines.append(f'outputs.{name} = {{ probe = "{name}", at = [0.5] }}')
        if any(factor.form.can_blow_up for factor in self.factors):
            point, state = self.start()
            lines.append(f"branches.main.start = {point[self.parameters[0].name]!r}")
            for name, value in state.fields.items():
                lines.append(f'branches.main.guess.{name} = "{value:.2g}"')
        return "\n".join(lines) + "\n"

    def start(self):
        """A point and a state to guess: the most stable at the first parameter's ends or middle.

        The other parameters are at the centre of the unit box.
        """
        first = self.parameters[0]
        centre = self.point([0.5] * len(self.parameters))
        points = [centre | {first.name: first.low}, centre | {first.name: first.high}, centre]
        candidates = [(point, state) for point in points for state in self.states(point)]
        return min(candidates, key=lambda candidate: candidate[1].rates[0].real)

    def write(self, folder):
        """Writes study.toml and equations.py, and returns the path of the study."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "equations.py").write_text(self.equations_text())
        (folder / "study.toml").write_text(self.study_text())
        return folder / "study.toml"


def factor_states(factor, coordinates):
    """The name, the amplitudes and the eigenvalues of each sheet of one factor."""
    a, b = factor.coefficients(coordinates)
    return [
        (name, state, np.linalg.eigvals(factor.form.jacobian(state, a, b)))
        for name, state in factor.form.sheets(a, b).items()
    ]


def combination(weights, names):
    pairs = zip(weights.tolist(), names, strict=True)
    return " + ".join(f"{weight!r} * {name}" for weight, name in pairs)


def generate(seed):
    """The problem with this number."""
    random = Random(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    if family in ("bogdanov-takens", "parallel"):
        count = random.choice((2, 2, 3))
    else:
        count = random.choice((1, 1, 2, 2, 2, 3))

    # The first of these axes drives the bifurcation. It may be any of the study's parameters.
    axes = random.sample(range(count), count)
    wide_axis = axes[0] if family == "window" else None
    names = random.sample(("kappa", "mu", "sigma"), count)
    parameters = [draw_parameter(random, name, k == wide_axis) for k, name in enumerate(names)]

    driving_axes = axes[:-1] if family == "parallel" else axes
    shifting_axes = random.choice((axes, driving_axes))
    factors = draw_factors(random, family, driving_axes)
    coupling = round(signed(random, 0.3, 0.8), 3) if family == "coupled" else 0.0

    size = sum(len(factor.form.reactions) for factor in factors)
    field_units = {name: draw_unit(random, decades=1.5) for name in ("u", "v")[:size]}
    return Problem(
        seed=seed,
        family=family,
        parameters=tuple(parameters),
        factors=tuple(factors),
        coupling=coupling,
        shifts=tuple(shift(random, shifting_axes) for _ in field_units),
        mixing=np.diag(list(field_units.values())) @ draw_mixing(random, size),
        field_units=field_units,
        rate_scale=draw_unit(random, decades=1.5),
        cells=random.choice((2, 3, 4)),
    )


def draw_unit(random, decades):
    return float(f"{10 ** random.uniform(-decades, decades):.2g}")


def draw_parameter(random, name, wide):
    """A range that starts at zero, holds zero, or lies up to ten units from it."""
    unit = draw_unit(random, decades=3)
    offset = random.choice((0, random.uniform(-1, 0), random.uniform(-10, 10)))
    low = float(f"{offset * unit:.3g}")
    length = WINDOW * round(10 ** random.uniform(1, 3)) if wide else 1
    high = float(f"{low + length * unit:.12g}")
    return Parameter(name, low, high, unit, wide)


def draw_mixing(random, size):
    """A sign for one field. For two, a rotation times a shear, or for one in five the identity."""
    if size == 1:
        return np.array([[random.choice((-1.0, 1.0))]])
    if random.random() < 0.2:
        return np.eye(2)
    angle = random.uniform(0, 2 * np.pi)
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    shear = np.array([[1, random.uniform(-0.6, 0.6)], [0, 1]])
    return np.round(rotation @ shear, 3)


def draw_factors(random, family, axes):
    """The family's normal forms. One in four lone scalar forms gets a second, decaying field."""
    if family in ("product", "coupled"):
        first, second = random.choice(
            (
                ("fold", "supercritical"),
                ("fold", "transcritical"),
                ("cusp", "transcritical"),
                ("supercritical", "transcritical"),
                ("supercritical", "supercritical"),
            )
        )
        return [draw_factor(random, first, axes), draw_factor(random, second, axes[::-1])]
    if family == "window":
        family = random.choice(("steady-island", "oscillatory-island", "fold", "cusp"))
    if family == "parallel":
        family = random.choice(("fold", "cusp", "supercritical", "transcritical", "hopf"))
    factor = draw_factor(random, family, axes)
    if len(factor.form.reactions) == 1 and random.random() < 0.25:
        return [factor, draw_factor(random, "no-bifurcation", axes)]
    return [factor]


def draw_factor(random, family, axes):
    if family == "no-bifurcation":
        return Factor(forms.Decay(), "0", positive(random, axes))
    if family == "cusp":
        # One parameter gives an S-shaped curve. A second one unfolds it through the cusp.
        b = positive(random, axes) if len(axes) == 1 else ramp(random, axes[::-1])
        return Factor(forms.Cusp(), f"0.7 * ({variation(random, axes)})", f"0.7 * ({b})")
    if family == "bogdanov-takens":
        # At the centre b > sqrt(a), so the node is stable there.
        b = f"0.55 + 2 * ({variation(random, axes[::-1])})"
        return Factor(forms.BogdanovTakens(), ramp(random, axes), b)
    form, draw_a = {
        "fold": (forms.Fold, ramp),
        "supercritical": (forms.Pitchfork, ramp),
        "subcritical": (forms.SubcriticalPitchfork, ramp),
        "transcritical": (forms.Transcritical, ramp),
        "hopf": (forms.Hopf, ramp),
        "isola": (forms.Isola, island),
        "steady-island": (forms.Pitchfork, island),
        "oscillatory-island": (forms.Hopf, island),
    }[family]
    return Factor(form(), draw_a(random, axes), positive(random, axes))
