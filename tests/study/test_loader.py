import pytest

from hpcrom.errors import InputError
from hpcrom.studies import builtin_studies
from hpcrom.study.loader import MAX_BYTES, load_study, study_with_overrides

STUDY = """\
[mesh]
file = "düse.msh"

[parameters]
Re = [5, 100]

[fluid]
viscosity = "1 / (4 * Re)"

[boundary.inlet]
velocity = ["0.25 - (y - 3)**2", -1]
[boundary.outlet]
traction = [0, 0]

[outputs]
uy = { probe = "velocity.y", at = [1, 3] }

[sampling]
method = "latin-hypercube"

[basis]
max_size = 15
weighted = false
"""


@pytest.fixture
def load(tmp_path):
    def load(content=STUDY, *overrides):
        path = tmp_path / "nozzle.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_study(path, overrides)

    return load


def test_values_of_a_clean_file(load, tmp_path):
    study = load()
    assert study.name == "nozzle"
    assert study.mesh.file == str(tmp_path / "düse.msh")
    assert study.parameters["Re"].range == (5, 100)
    assert study.boundary["inlet"].values == {"velocity": ["0.25 - (y - 3)**2", -1]}
    assert study.outputs["uy"].at == [1, 3]
    assert (study.basis.max_size, study.basis.weighted) == (15, False)


@pytest.mark.parametrize("name", builtin_studies())
def test_builtin_study_loads_by_name(name):
    assert load_study(name.upper()) == load_study(builtin_studies()[name])


def test_unknown_study_lists_the_builtin_ones():
    with pytest.raises(InputError, match=r"no file.*jet"):
        load_study("no-such-study")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encoding_and_line_ends_do_not_matter(load, encoding, newline):
    assert load(STUDY.replace("\n", newline).encode(encoding)) == load()


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("[fluid]", "[FLUID]"),
        ("[boundary.inlet]", "[Boundary.inlet]"),
        ("velocity =", "Velocity ="),
        ("velocity.y", "Velocity.Y"),
        ("max_size", "Max-Size"),
        ("latin-hypercube", "Latin Hypercube"),
        ("false", "False"),
        ('"1 / (4 * Re)"', "\u201c1 / (4 * Re)\u201d"),
        ('"1 / (4 * Re)"', "'1 / (4 * Re)\u2019"),
        ("-1]", "\N{MINUS SIGN}1]"),
        ("Re = ", "Re\N{NO-BREAK SPACE}=\t"),
        ("[5, 100]", "{ Range = [5,100] }"),
    ],
)
def test_spelling_does_not_matter(load, clean, typed):
    assert clean in STUDY
    assert load(STUDY.replace(clean, typed)) == load()


@pytest.mark.parametrize(
    ("clean", "typed", "line", "cause"),
    [
        ("viscosity", "viscosty", 8, "did you mean 'viscosity'"),
        ("[fluid]", "[fluids]", 7, "did you mean 'fluid'"),
        ("velocity =", "velocty =", 11, "did you mean 'velocity'"),
        ("probe", "prob", 16, "did you mean 'probe'"),
        ("max_size", "viscosity", 22, r"belongs in \[fluid\]"),
        ("weighted = false", "max_size = 3", 23, "twice"),
        ("weighted = false", "MAX_SIZE = 3", 22, "twice"),
        ("4 * Re", "4 * Ra", 8, "unknown name 'Ra'.*Re"),
        ('"1 / (4 * Re)"', "1 / Re", 8, "need quotes"),
        ('"1 / (4 * Re)"', "0,01", 8, "decimals with a point"),
        ("[5, 100]", "[0,5, 100]", 5, "one number or two"),
        ("[5, 100]", "[100, 5]", 5, "increase"),
        ("[1, 3]", '[\n1,\n"three"]', 18, "number"),
        ("= 15", '= "15"', 22, "without quotes"),
        ("= 15", "= 1500", 22, "200"),
        ("[1, 3]", "[\n1, # x\n3,5, 2]", 18, "one number or two"),
        ("[sampling]", "count = 3\n[sampling]", 18, r"belongs in \[sampling\] or"),
        ("[fluid]", "seed = 3\n[fluid]", 7, r"belongs in \[sampling\] or"),
        ("[basis]", "[branches]\ndiscovr = true\n[basis]", 22, "did you mean 'discover'"),
        ("[basis]", "[branches.orbit]\n[basis]", 21, "did you mean 'orbits'"),
        ("[basis]", "[branches.a]\nFrom = 'b'\n[basis]", 21, "go together"),
        ("[mesh]", 'name = """\na\n"""\ntolerance = 2\n[mesh]', 4, "less than 1"),
        ("latin-hypercube", "random", 19, "sobol"),
        ("düse", r"meshes\düse", 2, "write / in place"),
        ("düse", r"meshes\fine", 2, "write / in place"),
        pytest.param("[5, 100]", "[" * 5000, 5, "nested too deeply", id="lists"),
        pytest.param("weighted", "a." * 5000 + "a", 23, "16 parts", id="keys"),
        pytest.param("15", "1" * 5000, 22, "100 characters", id="digits"),
    ],
)
def test_fault_gets_its_line_and_cause(load, clean, typed, line, cause):
    with pytest.raises(InputError, match=rf"nozzle.toml, line {line}: .*{cause}"):
        load(STUDY.replace(clean, typed))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "parameters.*missing"),
        (b"parameters.a = [1, 2]\nfluid.viscosity = 1", "mesh.*missing"),
        (b"PK\x03\x04", "zip"),
        (b"a = 1\n\x01\x02", "binary"),
        (b"\xef\xbb\xbfname = '\xfc'", "UTF-8"),
        pytest.param(b"#" * (MAX_BYTES + 1), "1 MiB", id="large"),
    ],
)
def test_unusable_file_is_refused(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content)


@pytest.mark.parametrize(
    ("override", "key", "expected"),
    [
        ("basis.size=12", "basis.size", 12),
        ("Basis.Max-Size = 7", "basis.max_size", 7),
        ("basis.weighted=True", "basis.weighted", True),
        ("clustering.count=3", "clustering.count", 3),
        ("sampling.method=Sobol", "sampling.method", "sobol"),
        ("solver.time_step=.5", "solver.time_step", 0.5),
        ("fluid.viscosity=1/Re", "fluid.viscosity", "1/Re"),
        ("parameters.re=[1,2]", "parameters", {"Re": {"range": [1, 2], "scale": "linear"}}),
        ("parameters.Re.scale=log", "parameters.Re", {"range": [5, 100], "scale": "log"}),
        ("boundary.outlet.where=x == 1", "boundary.outlet.where", "x == 1"),
    ],
)
def test_override(load, override, key, expected):
    value = load(STUDY, override).model_dump(mode="json", by_alias=True, exclude_none=True)
    for part in key.split("."):
        value = value[part]
    assert value == expected


def test_typography_within_a_string_is_kept(load):
    name = "Bob\u2019s \u201cjet\u201d \N{EN DASH} True [0,5, 1]"
    assert load(f'name\N{NO-BREAK SPACE}= "{name}" # [0,5, 1]\n{STUDY}').name == name


def test_sections_in_two_spellings_take_an_override(load):
    text = STUDY.replace("[boundary.inlet]", "[Boundary.inlet]")
    study = load(text, "BOUNDARY.Inlet.Velocity=[1, 'Free']")
    assert study.boundary["inlet"].values == {"velocity": [1, "free"]}


def test_last_override_wins(load):
    assert load(STUDY, "basis.size=3", "basis.size=4").basis.size == 4


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("basis.size", "KEY=VALUE"),
        ("basis.sise=3", "did you mean 'size'"),
        ("basis.size=many", "integer"),
        ("basis.max_size.x=1", "not a table"),
        ("parameters.Re=[1,", "cannot read"),
        ("basis.tolerance=0,1", "decimals with a point"),
    ],
)
def test_faulty_override_is_blamed(load, override, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load(STUDY, override)
    assert str(caught.value).startswith(f"--set {override}")


@pytest.mark.parametrize(
    ("override", "cure"),
    [
        ("branches.orbits={ range = [5, 50] }", "if a branch is meant, give it another name"),
        ("branches.max_harmonics={}", "if a branch is meant, give it another name"),
        ("boundary.inlet.slip=[0, 1]", "if a field is meant, give it another name"),
        ("stability.frequency=3", "leave it out"),
        ("branches.main.multiple=true", "leave it out"),
    ],
)
def test_what_only_an_earlier_release_took_gets_its_cure(load, override, cure):
    with pytest.raises(InputError, match=cure):
        load(STUDY, override)


SCRIPT = {"script": {"outputs": ["heat"]}, "parameters": {"lam": [0, 4]}}


def test_a_script_takes_overrides_and_its_outputs_count():
    overrides = [
        "parameters.lam=[1, 2]",
        "outputs.size={ norm = 'u' }",
        "branches={ a = {}, b = { from = 'a', sign = { heat = 1 } } }",
    ]
    study = study_with_overrides(SCRIPT, overrides, source="problem")
    assert study.output_names == ("heat", "size")
    assert study.parameters["lam"].range == (1, 2)
    assert SCRIPT["parameters"] == {"lam": [0, 4]}


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("mesh.file=a.msh", "mesh: a script states this"),
        ("elements.order=2", "elements: a script states this"),
        ("boundary.wall.natural=true", "boundary: a script states this"),
        ("materials.steel.k=1", "materials: a script states this"),
        ("outputs.heat={ norm = 'u' }", "the script has an output of this name"),
    ],
)
def test_what_a_script_states_itself_is_refused(override, cause):
    with pytest.raises(InputError, match=rf"--set .*{cause}"):
        study_with_overrides(SCRIPT, [override], source="problem")


def test_with_orbits_no_output_is_named_period(load):
    text = STUDY.replace("uy =", "period =")
    assert "period" in load(text).outputs
    with pytest.raises(InputError, match=r"outputs\.period: with orbits"):
        load(text, "branches.orbits=true")
