"""The keys of a study file, with their defaults and limits."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    model_validator,
)

from hpcrom._json import Json
from hpcrom.study.continuation import ContinuationOptions
from hpcrom.study.domain import Domain, Parameter
from hpcrom.study.section import FileName, Section, UserInput
from hpcrom.study.spelling import SpellingError, UnknownKeyError, fold, one_letter_off, respelt
from hpcrom.study.values import (
    DISPLACEMENT,
    FREE,
    Count,
    Formula,
    Formulas,
    Fraction,
    Label,
    Number,
    Positive,
    Range,
    Seed,
    increasing,
    listed,
)

STATE = "state"
"""The one field of another solver's snapshots."""
MAX_ORDER = 20
DEFAULT_TOLERANCE = 1e-4
"""The error up to which a study that gives no `tolerance` is sampled."""
_FLUID_KEYS = ("velocity", "pressure", DISPLACEMENT)
"""What a boundary of a [fluid] may give values for."""
Criterion = Literal["midrange", "mean", "ball", "hull", "nearest", "learned"]


class Axis(Section):
    """Blocks between `edges`; `grading` is the size of a block's last cell over its first."""

    edges: Annotated[list[Number], Field(min_length=2), AfterValidator(increasing)]
    cells: Annotated[list[Count], BeforeValidator(listed)]
    grading: Annotated[list[Positive], BeforeValidator(listed)] = [1.0]

    @model_validator(mode="after")
    def _one_per_block(self) -> Self:
        if {len(self.cells), len(self.grading)} - {1, len(self.edges) - 1}:
            raise ValueError("cells and grading need one number, or one for each block")
        return self


class MeshSection(Section):
    """The mesh is read from a `file`, or is a grid with the axes `x`, `y` and `z`."""

    file: FileName | None = None
    subdomain: Label | None = None
    x: Axis | None = None
    y: Axis | None = None
    z: Axis | None = None
    cell: Literal["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None = (
        None
    )
    refine: Positive = 1.0
    coarsen: Annotated[Number, Field(ge=1)] | None = None
    axisymmetric: bool = False
    map: Formulas | None = None

    @model_validator(mode="after")
    def _file_or_grid(self) -> Self:
        has_axes = self.x is not None and (self.y is not None or self.z is None)
        if self.file is None and not has_axes:
            raise ValueError("give a file, or the axes of a grid: x, x and y, or all three")
        if self.file is not None and (self.x or self.y or self.z or self.cell):
            raise ValueError("x, y, z and cell describe a grid; they do not go with a file")
        if self.file is None and self.subdomain is not None:
            raise ValueError("a subdomain needs a mesh file")
        return self


class Elements(Section):
    order: Annotated[int, Field(ge=1, le=MAX_ORDER, strict=True)] = 2


class ParameterSection(Section):
    """A parameter's range and scale. `Re = [5, 100]` is short for `Re.range = [5, 100]`."""

    range: Range
    scale: Literal["linear", "log"] = "linear"
    focus: tuple[Number, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"range": value}

    @model_validator(mode="after")
    def _positive(self) -> Self:
        if self.scale == "log" and self.range[0] <= 0:
            raise ValueError("a log scale needs a positive range")
        focus = self.focus
        if focus is not None and (not focus or len(focus) % 2 or min(focus[1::2]) <= 0):
            raise ValueError("a focus is a centre and a positive width, or several such in a row")
        return self


class Fluid(Section):
    viscosity: Formula
    force: Formulas | None = None


class EquationsSection(Section):
    """The equations that a user's Python `file` defines."""

    file: FileName
    time_factor: dict[str, Formula] = {}
    weighted: bool = False


class ScriptSection(Section):
    """A problem that a user's Python function states, with its mesh and its conditions.

    The `function` is its name in the `file`, which is None if it came from a notebook. The
    `outputs` are the names of those that the function defines, and `initial_state` is a digest of
    the values that it gives to its state.
    """

    file: FileName | None = None
    function: str = "problem"
    outputs: list[str] = []
    initial_state: str = ""


class Material(Section):
    """Any other key is the name of a property, with its value here."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Formula]

    where: Formula | None = None

    @property
    def values(self) -> dict[str, Any]:
        return self.__pydantic_extra__


class ConservedSection(Section):
    """The `integral` or the `mean` of an expression in the fields is held at a `value`."""

    integral: Formula | None = None
    mean: Formula | None = None
    value: Formula

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._one_of("integral", "mean")
        return self


class SnapshotsSection(Section):
    """Snapshots of another solver, with a `table` that has a row for each."""

    file: FileName
    table: FileName
    dataset: str | None = None
    layout: Literal["rows", "columns"] | None = None


class Boundary(Section):
    """Any other key is the name of a field, such as `velocity`, with its values here."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Formulas]

    where: Formula | None = None
    traction: Formulas | None = None
    natural: bool = False
    periodic: Label | None = None
    slip: StrictBool = False

    @classmethod
    def from_user(cls, table: Json, user: UserInput) -> Json:
        """The fields of a fluid, and the word "free" among its values, take any spelling too."""
        table = super().from_user(table, user)
        if not isinstance(table.get("slip", False), bool):
            cause = "must be true or false; if a field is meant, give it another name"
            raise SpellingError("slip", cause)
        if not user.fluid:
            return table

        def respell_free(value: Any) -> Any:
            is_word = isinstance(value, str) and value not in user.parameters
            return FREE if is_word and fold(value) == FREE else value

        keys = [*_FLUID_KEYS, *cls.fixed_keys()]
        table = respelt(table, keys)
        for name, values in table.items():
            if name not in keys:
                raise UnknownKeyError(name, keys)
            if name in ("velocity", DISPLACEMENT) and isinstance(values, list):
                table[name] = [respell_free(value) for value in values]
        return table

    @property
    def values(self) -> dict[str, list[Any]]:
        return self.__pydantic_extra__

    def without(self, key: str) -> "Boundary":
        """Return a copy that lacks this key."""
        return Boundary.model_validate(self.model_dump(exclude={key}, exclude_none=True))


class OutputSection(Section):
    """One number that is computed from a state, such as its value at a point."""

    probe: str | None = None
    at: list[Number] | None = None
    minus: list[Number] | None = None
    norm: str | None = None
    flux: Label | None = None
    force: Label | None = None
    component: Literal["x", "y", "z"] | None = None
    integral: Formula | None = None
    mean: Formula | None = None
    over: Label | None = None
    scale: Formula = 1.0

    @classmethod
    def from_user(cls, table: Json, user: UserInput) -> Json:
        """The fields of a fluid may be named in any letter case."""
        table = super().from_user(table, user)
        for key in ("probe", "norm"):
            if user.fluid and isinstance(table.get(key), str):
                table[key] = table[key].lower()
        return table

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._one_of("probe", "norm", "flux", "force", "integral", "mean")
        if self.over is not None and self.integral is None and self.mean is None:
            raise ValueError("only an integral or a mean takes 'over'")
        if (self.probe is None) != (self.at is None) or (self.minus and not self.probe):
            raise ValueError("a probe needs 'at', and only a probe takes 'at' or 'minus'")
        if (self.force is None) != (self.component is None):
            raise ValueError("a force needs 'component', and only a force takes it")
        return self


class BranchSection(Section):
    """Starts from rest, from a `guess`, or `from` a bifurcation of another branch."""

    retired: ClassVar = {"multiple": "`bifurcation` counts multiple points too"}

    range: Range | None = None
    start: Number | None = None
    guess: dict[str, Formulas] | None = None
    parent: str | None = Field(None, alias="from")
    bifurcation: Count = 1
    sign: dict[str, Literal[-1, 1]] | None = None

    @classmethod
    def from_user(cls, table: Json, user: UserInput) -> Json:
        """The fields of a fluid may be named in any spelling."""
        table = super().from_user(table, user)
        if user.fluid and isinstance(table.get("guess"), dict):
            table["guess"] = respelt(table["guess"], _FLUID_KEYS)
        return table

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.parent is not None and (self.guess is not None or self.start is not None):
            raise ValueError("a branch that starts 'from' another takes no guess or start")
        signs_needed = 0 if self.parent is None else 1
        if len(self.sign or {}) != signs_needed:
            raise ValueError("'from' and 'sign' go together, as in: sign = { output = -1 }")
        if self.guess is not None and self.start is None:
            raise ValueError("a guess needs 'start', the parameter value at which it holds")
        return self


class Branches(Section):
    """Any other key is the name of a branch."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, BranchSection]

    discover: bool = False
    max_branches: Annotated[Count, Field(le=200)] = 12
    max_searches: Annotated[int, Field(ge=0, le=10_000, strict=True)] = 40
    max_steps: Annotated[Count, Field(le=10_000)] = 200
    orbits: StrictBool = False
    max_harmonics: Annotated[int, Field(ge=3, le=200, strict=True)] = 40

    @classmethod
    def from_user(cls, table: Json, user: UserInput) -> Json:
        """Each table is a branch, whose name keeps its spelling. All else must be a key."""
        keys = cls.fixed_keys()
        branches = {name: value for name, value in table.items() if isinstance(value, dict)}
        options = respelt({name: table[name] for name in table if name not in branches}, keys)
        for name in options:
            if name not in keys:
                raise UnknownKeyError(name, keys)
        rename = "if a branch is meant, give it another name"
        for name, branch in branches.items():
            if name in keys:
                raise SpellingError(name, f"this key takes one value and no table; {rename}")
            nearest = one_letter_off(name, keys)
            if nearest and {"guess", "from"}.isdisjoint(map(fold, branch)):
                cause = f"did you mean '{nearest}', which takes one value and no table?"
                raise SpellingError(name, f"unknown key; {cause} {rename.capitalize()}")
        return options | branches

    @property
    def named(self) -> dict[str, BranchSection]:
        """The branches that the study names, or else one that starts from rest."""
        return self.__pydantic_extra__ or {"main": BranchSection.model_validate({})}


class Stability(Section):
    """How many eigenvalues are computed along the branches, and where they are looked for."""

    retired: ClassVar = {"frequency": 'search = "wide", the default, covers all frequencies'}

    eigenvalues: Annotated[Count, Field(le=500)] = 8
    search: Literal["wide", "near"] = "wide"


class Sampling(Section):
    """Where the snapshots are solved."""

    method: Literal["grid", "sobol", "latin-hypercube"] | None = None
    count: Annotated[int, Field(ge=2, le=100_000, strict=True)] | None = None
    points: list[Annotated[list[Number], BeforeValidator(listed)]] | None = None
    pack: Annotated[int, Field(ge=0, le=12, strict=True)] = 6
    lines: Annotated[int, Field(ge=2, le=17, strict=True)] | None = None
    max_lines: Annotated[int, Field(ge=1, le=300, strict=True)] = 48
    batch: Annotated[Count, Field(le=10_000)] | None = None
    max_rounds: Annotated[Count, Field(le=100)] = 8
    seed: Seed = 0

    @model_validator(mode="after")
    def _list_or_design(self) -> Self:
        if self.points is not None and (self.method or self.count):
            raise ValueError("a list of points takes no method or count")
        return self


class Solver(Section):
    """How the full-order equations are solved."""

    method: Literal["newton", "ipcs"] = "newton"
    linear: Literal["direct", "iterative"] | None = None
    tolerance: Fraction = 1e-11
    time_step: Positive | None = None
    max_time_steps: Count = 100_000
    petsc: dict[str, str | int | float | bool] = {}


class Clustering(Section):
    """How k-means divides the snapshots among the local bases."""

    count: Count | None = None
    elbow: Fraction = 0.05
    max_count: Annotated[int, Field(ge=3, le=200, strict=True)] = 16
    restarts: Annotated[Count, Field(le=1000)] = 10
    overlap: Annotated[int, Field(ge=0, le=100, strict=True)] = 2
    seed: Seed = 0


class Basis(Section):
    """How the basis of each cluster is made, and how the equations are projected on it."""

    kind: Literal["pod", "means"] = "pod"
    product: Literal["l2", "euclidean"] = "l2"
    rule: Literal["energy", "sum"] = "energy"
    tolerance: Positive = 1e-8
    size: Annotated[Count, Field(le=200)] | None = None
    max_size: Annotated[Count, Field(le=200)] = 60
    weighted: bool = True
    projection: Literal["galerkin", "petrov-galerkin"] | None = None

    @property
    def galerkin(self) -> bool:
        """Whether the projection is Galerkin's. By default it is Petrov-Galerkin for L2 bases."""
        return self.projection == "galerkin" or (not self.projection and self.product != "l2")


class Online(Section):
    """How a query chooses its cluster and solves the reduced equations."""

    criterion: Criterion | None = None
    scope: Literal["branch", "all"] = "branch"
    solver: Literal["newton", "oseen"] = "newton"


class Validation(Section):
    """Where a run compares its model with full-order solves."""

    count: Annotated[int, Field(ge=0, le=10_000, strict=True)] = 4
    points: list[Annotated[list[Number], BeforeValidator(listed)]] = []


class Study(Section):
    """A whole study: the problem, its parameters, and the settings of each stage of a run."""

    name: str = ""
    tolerance: Annotated[float, Field(ge=1e-9, lt=1, strict=True)] | None = None
    mesh: MeshSection | None = None
    elements: Elements = Elements()
    parameters: Annotated[dict[str, ParameterSection], Field(min_length=1, max_length=12)]
    fluid: Fluid | None = None
    equations: EquationsSection | None = None
    script: ScriptSection | None = None
    snapshots: SnapshotsSection | None = None
    materials: dict[str, Material] = {}
    boundary: dict[str, Boundary] = {}
    conserved: dict[str, ConservedSection] = {}
    outputs: dict[str, OutputSection] = {}
    branches: Branches = Branches.model_validate({})
    continuation: ContinuationOptions = ContinuationOptions()
    stability: Stability = Stability()
    sampling: Sampling = Sampling()
    solver: Solver = Solver()
    clustering: Clustering = Clustering()
    basis: Basis = Basis()
    online: Online = Online()
    validation: Validation = Validation()

    @model_validator(mode="after")
    def _one_set_of_equations(self) -> Self:
        self._one_of("fluid", "equations", "script", "snapshots")
        return self

    @property
    def domain(self) -> Domain:
        """The box of the parameters, in the order of the study."""
        return Domain(
            tuple(
                Parameter(name, *section.range, log=section.scale == "log", focus=section.focus)
                for name, section in self.parameters.items()
            )
        )

    @property
    def reach(self) -> Domain:
        """The domain, with its first parameter widened to the range and start of every branch."""
        first, *others = self.domain.parameters
        ends = [first.low, first.high]
        for branch in self.branches.named.values():
            if branch.range is not None:
                ends += branch.range
            if branch.start is not None:
                ends.append(branch.start)
        return Domain((replace(first, low=min(ends), high=max(ends)), *others))

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of all outputs: first those of a script, then those of `[outputs]`."""
        of_script = self.script.outputs if self.script is not None else []
        return (*of_script, *self.outputs)

    @property
    def axisymmetric(self) -> bool:
        return self.mesh is not None and self.mesh.axisymmetric

    @property
    def properties(self) -> tuple[str, ...]:
        """The names of the materials' values."""
        return tuple(dict.fromkeys(key for m in self.materials.values() for key in m.values))

    @property
    def fixed_samples(self) -> list[str]:
        """The keys by which it fixes its samples. With a `tolerance` those are only the first."""
        return [] if self.tolerance else self._given("sampling", "count", "points")

    @property
    def fixed_reduction(self) -> list[str]:
        """The keys by which it fixes the size of its bases, or the rule for its clusters."""
        basis = self._given("basis", "size", "max_size", "tolerance", "kind", "rule")
        return basis + self._given("clustering", "elbow")

    def _given(self, section: str, *keys: str) -> list[str]:
        """Return those of a section's keys that the user gave, in dotted form."""
        given = getattr(self, section).model_fields_set
        return [f"{section}.{key}" for key in keys if key in given]

    def changed(self, section: str, **values: object) -> Self:
        """Return a copy with these values in one section. They are not checked."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})
