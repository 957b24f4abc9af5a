"""Whole runs of problems with 9 to 242 unknowns on one rank, against those of the release."""

import statistics

from common import HERE, Row, Setup, ratio, release_source, require
from launches import launch

LIMIT = 300
"""A run of the release is cut off after so many seconds. Its ratio is then a lower bound."""
QUICK_LIMIT = 10
# The study, its overrides, and the most seconds that it should take after the imports.
CASES = [
    ("allee", [], 3),
    ("allee", ["branches.discover=true"], 3),
    ("fast-floquet", [], 60),
    ("reactor", [], 60),
    ("turing-orbits", [], 60),
]
FIRST_HOPF_POINTS = {"fast-floquet": 0.0, "reactor": 0.165039, "turing-orbits": -0.86400}
"""Those of the steady states, which the release finds too."""


def measure(setup: Setup) -> list[Row]:
    cases = CASES[:3] if setup.quick else CASES
    return [case(setup, *arguments) for arguments in cases]


def case(setup: Setup, name: str, overrides: list[str], most: float) -> Row:
    study = HERE.absolute() / "problems" / f"{name}.toml"
    runs = [
        launch(HERE.parent.absolute(), study, setup.work / name, overrides=overrides)
        for _ in range(1 if setup.quick else setup.long_repeats)
    ]
    old = launch(
        release_source(setup),
        study,
        setup.work / f"{name}-release",
        overrides=overrides,
        limit=QUICK_LIMIT if setup.quick else LIMIT,
    )
    new = runs[-1]
    if name in FIRST_HOPF_POINTS:
        points = [point for point in new["bifurcations"] if point["kind"] == "hopf"]
        values = [value for point in points for value in point["parameters"].values()]
        found = any(abs(value - FIRST_HOPF_POINTS[name]) < 1e-5 for value in values)
        require(found, f"{name} has its Hopf points at {values}")
    wall = statistics.median(run["wall"] for run in runs)
    after_imports = statistics.median(sum(run["seconds"].values()) for run in runs)
    return ratio(
        f"{' '.join([name, *overrides])}, against the release",
        wall,
        old["wall"],
        old["wall"] / (most + wall - after_imports),
        seconds_after_imports=after_imports,
        release_cut_off=old["cut_off"],
        stages=new["seconds"],
        run_error=new["validation"]["max_error"],
        **{key: new[key] for key in ("snapshots", "warnings")},
    )
