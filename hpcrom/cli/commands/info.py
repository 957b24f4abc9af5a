"""`hpcrom info`: what a model holds, as tables of its branches, bifurcations and clusters."""

import argparse

from hpcrom._json import Json
from hpcrom.cli import options
from hpcrom.cli.text import print_json, print_table, print_without_empty_last_column
from hpcrom.rom.model import Model, load
from hpcrom.rom.ranges import in_words, trained_range
from hpcrom.study.domain import describe

EXAMPLE = "hpcrom info out/model.h5"


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_json(parser)


def execute(arguments: argparse.Namespace) -> None:
    model = load(arguments.model)
    facts = model.describe()
    if arguments.json:
        print_json(facts)
        return
    rows = [
        ("unknowns", f"{facts['unknowns']:,}"),
        ("snapshots", facts["snapshots"]),
        ("parameters", trained_range(model.data.domain)),
        ("outputs", ", ".join(model.outputs)),
        ("growth rates", _rates(model)),
        *facts["defaults"].items(),
    ]
    print_table(("study", model.name), rows)
    print()
    _print_branches(model, facts["branches"])
    if model.data.bifurcations:
        print()
        print_without_empty_last_column(
            ("bifurcation", "branch", "at", "frequency"),
            [
                (b.kind, b.branch, describe(b.parameters), b.frequency)
                for b in model.data.bifurcations
            ],
        )
    print()
    print_without_empty_last_column(
        ("cluster", "snapshots", "modes", "branches", "quadrature points"),
        [
            (k, c["size"], c["modes"], ", ".join(c["branches"]), c.get("quadrature_points", 0))
            for k, c in enumerate(facts["clusters"])
        ],
    )


def _rates(model: Model) -> str:
    """How many growth rates the model holds, or why it holds none."""
    if model.rate_count:
        return f"{model.rate_count} for each steady state"
    if model.interpolates:
        return "none, as the snapshots are another solver's"
    return "none; run the study again to add them"


def _print_branches(model: Model, branches: list[Json]) -> None:
    """Where each exists along the first parameter, and where its stability is not known."""
    title, *others = model.parameters
    if others:
        title += f", at the middle of {', '.join(others)}"
    rows = []
    for branch in branches:
        name = f"{branch['name']} (periodic)" if branch["periodic"] else branch["name"]
        rows.append(
            (name, in_words(branch["ranges"]) or None, in_words(branch["unsettled"]) or None)
        )
    print_without_empty_last_column(("branch", title, "stability not known"), rows)
