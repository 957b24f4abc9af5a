"""Separates each integral of a form into the parts that have an exact projection, and the rest:

    f_s(u, x; mu) = sum_q theta_q(mu) p_qs(u, x) + g_s(u, x; mu),

for each flux f_s. Each p_q is a homogeneous polynomial of degree 0, 1 or 2 in the state.

The integrand is sum_s f_s v_s, where the *slots* v_s are the values and derivatives of the
components of the test function, and their factors f_s are the *fluxes*. The state has slots too. A
`Scalars` holds all of these as nodes of a graph of scalar operations, each known by an integer.
Its inputs are the slots, the parameters, the `data` at a point, and on a mesh that moves the
`amplitudes` of its shape. Its `measured_fluxes` include the Jacobian determinant of that motion.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ufl

from hpcrom.fom.forms.lowering import Scalars
from hpcrom.fom.forms.measures import integrals_of
from hpcrom.fom.forms.slots import Fluxes
from hpcrom.study.domain import Array
from hpcrom.symbolic.splitting import REST, Parts, split

_CANCELLED = 1e-14
"""A sum that is smaller than this share of one of its terms counts as zero."""


@dataclass(frozen=True)
class PolynomialPart:
    """The node of a theta_q, the degree of its p_q in the state, and the fluxes p_qs."""

    theta: int
    degree: int
    fluxes: Fluxes


@dataclass(frozen=True)
class SeparatedIntegral:
    """An integral over one subdomain, with its polynomial parts and the fluxes g_s of the rest."""

    integral: ufl.Integral
    polynomials: list[PolynomialPart]
    rest: Fluxes


def separated_integrals(scalars: Scalars, form: ufl.Form) -> Iterator[SeparatedIntegral]:
    """Lowers each integral of the form into the graph of the scalars, and separates it."""
    for integral in integrals_of(form):
        polynomials: dict[tuple[int, int], Fluxes] = {}
        rest = {}
        for slot, flux in scalars.measured_fluxes(integral).items():
            for key, part in _parts_of(scalars, flux).items():
                if key == REST:
                    rest[slot] = part
                else:
                    polynomials.setdefault(key, {})[slot] = part
        parts = [PolynomialPart(*key, fluxes) for key, fluxes in polynomials.items()]
        yield SeparatedIntegral(integral, parts, rest)


def _parts_of(scalars: Scalars, flux: int) -> Parts:
    """Splits one flux, but leaves with its rest all that may cancel against that rest.

    Hyper-reduction approximates the rest to a relative tolerance, which would be too coarse for
    the small difference in F - F^-T or in exp(u) - 1. So the rest keeps each part p_q that holds
    only its own slots of the state, and a constant that makes the flux vanish at u = 0.
    """
    graph = scalars.graph
    domain = scalars.symbols.domain
    parts = split(graph, flux, scalars.states, domain.names)
    if REST not in parts:
        return parts

    # The state is zero. The other inputs take arbitrary values that cancel in nothing.
    names = [*scalars.data, *scalars.amplitudes]
    inputs = dict(zip(names, _arbitrary(len(names)), strict=True))
    inputs |= domain.named(domain.from_scaled(_arbitrary(len(domain))[None])[0])
    inputs |= dict.fromkeys(scalars.states, 0.0)
    whole, rest = graph.program([flux, parts[REST]])(inputs)
    constant_cancels = abs(whole) < _CANCELLED * abs(rest)

    slots_of_rest = graph.names[parts[REST]] & scalars.states.keys()
    for theta, degree in [key for key in parts if key != REST]:
        slots = graph.names[parts[theta, degree]] & scalars.states.keys()
        may_cancel = slots <= slots_of_rest if degree else constant_cancels
        if may_cancel:
            part = graph.apply("*", theta, parts.pop((theta, degree)))
            parts[REST] = graph.apply("+", parts[REST], part)
    return parts


def _arbitrary(count: int) -> Array:
    """Different numbers between 0.4 and 0.6. None is 0.5, where a symmetric range has its zero."""
    return np.asarray(0.5 + 0.1 * np.sin(1.0 + np.arange(count)))
