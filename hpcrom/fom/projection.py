"""Projects the equations F of a `FullModel` on test vectors and modes. All is collective.

The symbols are those of `fom.model`.
"""

import numpy as np

from hpcrom.fom.conditions.dirichlet import Affine
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.model import FullModel
from hpcrom.parallel.groups import allreduce
from hpcrom.study.domain import Array


def weak_tests(model: FullModel, tests: Array) -> Array:
    """Return E w for each row w of `tests`, after zeroing its entries that are not free.

    The product of the result with R + L is that of w with the free rows of F.
    """
    return model.expanded(tests * model.free)


def project_affine(model: FullModel, tests: Array, modes: Array) -> Array:
    """Project the constant and linear terms of R, for a state u = V_0 + sum_(j > 0) a_j V_j.

    The `tests` w_i and the `modes` V_j are rows of the length owned. Entry [q, i, j] of the
    result is w_i . A_q V_j, plus w_i . f_q if j = 0. It is summed over the ranks.
    """
    linear = np.zeros((len(model.coefficients), len(tests), len(modes)))
    for q, matrix in model.linear:
        linear[q] += tests @ multiply(matrix, modes).T
    linear[:, :, 0] += model.constant @ tests.T
    return np.asarray(allreduce(model.comm, linear))


def project_conditions(model: FullModel, tests: Array, modes: Array) -> Array:
    """Project the affine parts of F that do not come from R, in the form of `project_affine`.

    These are the rows of the fixed and the dependent values, the terms of the conserved
    integrals, and the levels whose g(mu) is a sum of coefficients times vectors. The `tests`
    multiply F itself, so they are not `weak_tests`, and the `modes` need not be expanded.
    """
    expanded = model.expanded(modes)
    linear = np.zeros((len(model.coefficients), len(tests), len(modes)))
    linear[0] = (tests * (model.fixed | model.dependent)) @ (modes - expanded * model.dependent).T
    linear[:, :, 0] -= model.boundary @ (tests * model.fixed).T
    linear = allreduce(model.comm, linear)

    def add_outer(left: Array, weights: Affine) -> None:
        for theta, vector in weights:
            integrals = allreduce(model.comm, expanded @ vector)
            linear[model.coefficients.index(theta)] += np.outer(left, integrals)

    for held in model.conserved:
        pushes = allreduce(model.comm, weak_tests(model, tests) @ held.push)
        add_outer(pushes, held.weights)
        for theta, number in held.value:
            linear[model.coefficients.index(theta), :, 0] -= number * pushes
    for level in model.levels:
        add_outer(allreduce(model.comm, tests @ level.row), level.weights)
    return np.asarray(linear)


def tested_general(model: FullModel, tests: Array, weak: Array) -> list[tuple[GeneralTerm, Array]]:
    """Pair each term that has no affine projection with the test vectors that multiply it.

    `tests` are test vectors w_i of F, as rows. `weak` has their `weak_tests`, followed by any
    further rows, and each general term is paired with it.

    A level without `weights` has the equation test . term(u) = 0, where the term gives W(mu) u
    for the field's L2 product W. That term is paired with the rows c_i test, where c_i is the
    entry of w_i at the pinned value. For the further rows of `weak`, c_i is 0.
    """
    found = [(term, weak) for term in model.general]
    for level in model.levels:
        if not level.weights:
            shares = allreduce(model.comm, tests @ level.row)
            shares = np.pad(shares, (0, len(weak) - len(tests)))
            found.append((level.term, np.outer(shares, level.test)))
    return found
