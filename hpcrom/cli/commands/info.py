"""hpcrom info"""

import argparse

from hpcrom.cli import options
from hpcrom.cli.text import print_json, print_table
from hpcrom.rom.model import load
from hpcrom.rom.ranges import in_words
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
    lead, *others = model.parameters
    rows = [
        ("unknowns", f"{facts['unknowns']:,}"),
        ("snapshots", facts["snapshots"]),
        ("parameters", ", ".join(f"{n} {a:g} to {b:g}" for n, (a, b) in model.parameters.items())),
        ("outputs", ", ".join(model.outputs)),
        *facts["defaults"].items(),
    ]
    print_table(("study", model.name), rows)
    print()
    titles = {"ranges": lead + f", at the middle of {', '.join(others)}" * bool(others)}
    if any(branch["unsettled"] for branch in facts["branches"]):
        titles["unsettled"] = "stability not known"
    print_table(
        ("branch", *titles.values()),
        (
            (
                b["name"] + " (periodic)" * b["periodic"],
                *(in_words(b[key]) or None for key in titles),
            )
            for b in facts["branches"]
        ),
    )
    if found := model.data.bifurcations:
        print()
        points = [(b.kind, b.branch, describe(b.parameters), b.frequency) for b in found]
        columns = 4 if any(point[3] for point in points) else 3
        print_table(
            ("bifurcation", "branch", "at", "frequency")[:columns], (p[:columns] for p in points)
        )
    print()
    clusters = [
        (k, c["size"], c["modes"], ", ".join(c["branches"]), c.get("quadrature_points", 0))
        for k, c in enumerate(facts["clusters"])
    ]
    header = ("cluster", "snapshots", "modes", "branches", "quadrature points")
    columns = 5 if any(cluster[4] for cluster in clusters) else 4
    print_table(header[:columns], (cluster[:columns] for cluster in clusters))
