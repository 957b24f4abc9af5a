"""Studies of equations in x alone, on a strip of one row of cells. They run in a few seconds."""

import hpcrom

EQUATIONS = """
import basix.ufl
from ufl import cos, grad, inner, pi, sin

constraints = {constraints!r}


def spaces(cell, dimension, order):
    return dict.fromkeys({fields!r}, basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh):
    {names}, = (state[name] for name in {fields!r})
    {tests}, = (test[name] for name in {fields!r})
    x = mesh.x[0]

    def stiffness(field, test):
        return inner(grad(field), grad(test))

    return [(factor, form * mesh.dx) for factor, form in [{terms}]]
"""
STUDY = """
mesh.cell = "quadrilateral"
mesh.x = {{ edges = [{left!r}, {right!r}], cells = {cells} }}
mesh.y = {{ edges = [0, {height!r}], cells = 1 }}
parameters.p = [{low!r}, {high!r}]
equations.file = "equations.py"
boundary.left = {{ {values} }}
boundary.right = {{ {values} }}
boundary.sides = {{ where = "1", natural = true }}
sampling.count = 9
validation.count = 1
"""


def strip(folder, ends, terms, span, *overrides, constraints=(), cells=12, x=(0, 1)):
    """Writes a study, and returns the arguments of `hpcrom.run`.

    `ends` maps each field to its value at both ends, or to None. `terms` are (coefficient,
    integrand) pairs as text, where the test function of `u` is `tu`. The parameter `p` has the
    range `span`. Each field is an output, at 3/8 of the length.
    """
    folder.mkdir(exist_ok=True)
    fields, (left, right) = list(ends), x
    names = {"names": ", ".join(fields), "tests": ", ".join(f"t{name}" for name in fields)}
    text = EQUATIONS.format(fields=fields, constraints=list(constraints), terms=terms, **names)
    (folder / "equations.py").write_text(text)
    values = ", ".join(f"{name} = {value!r}" for name, value in ends.items() if value is not None)
    sizes = {"left": left, "right": right, "cells": cells, "height": (right - left) / cells}
    text = STUDY.format(low=span[0], high=span[1], values=values or "natural = true", **sizes)
    place = left + 0.375 * (right - left)
    for name in fields:
        text += f'outputs.{name} = {{ probe = "{name}", at = [{place!r}, 0] }}\n'
    (folder / "study.toml").write_text(text)
    return {"study": folder / "study.toml", "folder": folder / "out", "overrides": list(overrides)}


def run_strip(folder, *arguments, **options):
    """The summary and the model of such a study."""
    study = strip(folder, *arguments, **options)
    summary = hpcrom.run(study["study"], study["folder"], overrides=study["overrides"])
    return summary, hpcrom.load(study["folder"])


def critical_points(summary):
    """The kinds, and the values of the first parameter, in rising order."""
    found = sorted(
        (next(iter(b["parameters"].values())), b["kind"]) for b in summary["bifurcations"]
    )
    return [kind for _, kind in found], [value for value, _ in found]
