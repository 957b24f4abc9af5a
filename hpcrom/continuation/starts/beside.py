"""Finds seeds at a solved state that lies beside a bifurcation. Each function is a collective task.

A *seed* is the first node of a branch. The state u is a stored snapshot, at the scaled point
(lam, fixed). With its slowest mode phi, the states that lie close by are u + a phi + a^2 w, where

    decay + quadratic a + cubic a^2 = 0

is the bifurcation equation, divided by a. Beside a fold or a transcritical point one root is small,
and beside a pitchfork both are. It does not matter from which direction in the parameters the
bifurcation was approached, so a slice need not cross it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcrom.continuation.bifurcations.switching import NormalForm
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.nodes import Node
from hpcrom.continuation.results import Seed
from hpcrom.continuation.starts.seeds import Deflation, seed_of
from hpcrom.continuation.stepping.curve import Curve
from hpcrom.errors import ConvergenceError
from hpcrom.solvers.nonlinear.newton import iterate
from hpcrom.study.domain import Array

_INVERSE_ITERATIONS = 8
"""These find the slowest mode from a random start. Beside a bifurcation it stands well apart."""
_SEED = 5
_BOTH_SMALL = 3.0
"""Both roots belong to the bifurcation if their sizes differ by less than this factor."""


def at_snapshot(context: SolverContext, snapshot: str, point: Sequence[float], like: Node) -> Seed:
    """Makes a seed of the snapshot with this key. It takes the scales of the node `like`."""
    lam, *fixed = point
    (state,) = context.load(snapshot, "state")
    return seed_of(Curve(context, fixed, like), lam, lambda: state, "solve")


def beside_seed(context: SolverContext, node: Node, number: int) -> Seed:
    """Finds the state of the smaller (0) or the larger (1) root, beside the state of a node."""
    curve = Curve(context, node.fixed, node)
    system = curve.system
    state = curve.load(node).state
    mu = curve.mu(node.lam)
    known = Seed()

    def find() -> Array:
        nonlocal known
        curve.solver.factorize(state, mu)
        form = NormalForm(system, state, mu, system.unknowns.random(_SEED), _INVERSE_ITERATIONS)
        roots = np.roots([form.cubic, form.quadratic, form.decay])
        # Rounded, so that the sign decides between the two arms of a pitchfork.
        sizes = (np.abs(roots) / np.abs(roots).max(initial=0)).round(3)
        roots = roots[np.lexsort((roots.real, sizes))]
        symmetric = len(roots) == 2 and abs(roots[1]) < _BOTH_SMALL * abs(roots[0])
        known = Seed(symmetric=bool(symmetric))
        small = roots[: 1 + symmetric]
        if number >= len(small) or abs(small[number].imag) > abs(small[number].real):
            raise ConvergenceError("no other branch is near")
        a = roots[number].real
        guess = state + a * form.phi + a**2 * form.w
        curve.rescale(np.maximum(curve.variations, system.unknowns.norms(guess - state)))
        found = iterate(system, guess, mu, Deflation(curve, [state]))
        before = system.outputs(state, mu)
        after = system.outputs(found, mu)
        known = replace(known, changes={name: after[name] - before[name] for name in before})
        return found

    seed = seed_of(curve, node.lam, find)
    return replace(seed, symmetric=known.symmetric, changes=known.changes)
