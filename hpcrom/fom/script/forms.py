"""Checks a user's UFL forms, and fixes what DOLFINx would choose when it assembles them."""

from collections.abc import Iterator, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch

from hpcrom.errors import InputError
from hpcrom.parallel.groups import allreduce

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_RULE_KEYS = {"quadrature_degree", "quadrature_rule", "quadrature_points", "quadrature_weights"}

Functions = Sequence[dolfinx.fem.Function]


def as_form(given: Any) -> ufl.Form:
    """The UFL form that a user gave, with its derivatives worked out."""
    if isinstance(given, dolfinx.fem.Form):
        raise InputError("it is compiled; give the UFL form itself, without dolfinx.fem.form")
    if not isinstance(given, ufl.Form):
        raise InputError(f"it must be a UFL form, with a measure, not a {type(given).__name__}")
    return expand_derivatives(given)


def equations_of(given: Any, functions: Functions) -> Iterator[tuple[ufl.Form, int]]:
    """Each part of a form, or of a list of forms, that holds one test function.

    It comes with the place of the function whose equation it is. A trial function is replaced by
    the function that it stands for, so a linear problem may be given as a - L.
    """
    blocked = isinstance(given, list | tuple)
    if blocked and len(given) != len(functions):
        raise InputError(f"it has {len(given)} form(s) for {len(functions)} function(s)")
    for place, block in enumerate(given if blocked else [given]):
        if block is None or isinstance(block, ufl.ZeroBaseForm):
            continue
        form = as_form(block)
        arguments = extract_arguments(form)
        trials = {a: functions[_place(a, functions, place)] for a in arguments if a.number() == 1}
        tests = [argument for argument in arguments if argument.number() == 0]
        if not tests:
            raise InputError("it holds no test function")
        for test in tests:
            others = {other: ufl.zero(*other.ufl_shape) for other in tests if other is not test}
            yield ufl.replace(form, trials | others), _place(test, functions, place)


def prepared(form: ufl.Form, functions: Functions) -> ufl.Form:
    """Collective. The form with all that DOLFINx leaves unsaid written out.

    Each integral has its tags and its quadrature rule, and parts of the state are written as
    expressions of the whole.
    """
    _require_supported(form, functions[0].function_space.mesh)
    form = _with_rules(_with_tags(form))
    return ufl.replace(form, _parts_of_state(form, functions))


def _place(argument: ufl.Argument, functions: Functions, block: int) -> int:
    """The place of the function that a test or trial function goes with.

    That is its part in a mixed function space. Otherwise it is the `block` of the form that holds
    it, unless it was made on the space of another of the functions, and not on that block's.
    """
    spaces = [function.function_space for function in functions]
    place = argument.part()
    if place is None:
        same = [k for k, space in enumerate(spaces) if space is argument.ufl_function_space()]
        place = block if block in same or not same else same[0]
    if place >= len(spaces) or argument.ufl_element() != spaces[place].ufl_element():
        raise InputError("it holds a test or trial function of another space than the state's")
    return int(place)


def _require_supported(form: ufl.Form, mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse integrals over anything but the mesh's cells and facets, and valueless symbols."""
    for integral in form.integrals():
        kind = integral.integral_type()
        if kind not in _MEASURES:
            raise InputError(
                f"it has an integral of the type {kind}; hpcrom takes those over cells and facets"
            )
        if integral.ufl_domain() != mesh.ufl_domain():
            raise InputError("it has an integral over another mesh than the state's")
    for function in extract_coefficients(form):
        if not isinstance(function, dolfinx.fem.Function):
            raise InputError("it holds a ufl.Coefficient, which has no values; use a Function")
        if function.function_space.mesh is not mesh:
            raise InputError(
                f"its Function '{function.name}' lies on another mesh or a submesh; interpolate it "
                "on the state's mesh"
            )
    for constant in form.constants():
        if not isinstance(constant, dolfinx.fem.Constant):
            raise InputError("it holds a ufl.Constant, which has no value; use dolfinx.fem's")


def _with_tags(form: ufl.Form) -> ufl.Form:
    """As in DOLFINx, a numbered integral without tags takes those of another of its type."""
    integrals = []
    for integral in form.integrals():
        if integral.subdomain_id() != "everywhere" and integral.subdomain_data() is None:
            kind = integral.integral_type()
            tags = [other.subdomain_data() for other in form.integrals_by_type(kind)]
            tags = [own for own in tags if own is not None]
            if not tags:
                raise InputError(
                    f"its measure {_MEASURES[kind]}({integral.subdomain_id()}) has no tags; make "
                    f'it as ufl.Measure("{_MEASURES[kind]}", domain=mesh, subdomain_data=tags)'
                )
            integral = integral.reconstruct(subdomain_data=tags[0])
        integrals.append(integral)
    return ufl.Form(integrals)


def _with_rules(form: ufl.Form) -> ufl.Form:
    """With the quadrature rule that FFCx would choose in the metadata of each integral.

    FFCx adds up the integrals that have the same measure, and estimates one degree for the sum. If
    the sum holds a function in a quadrature element, it takes that element's points instead.
    """
    by_measure: dict[tuple[Any, ...], list[ufl.Integral]] = {}
    for integral in form.integrals():
        settings = repr(sorted(integral.metadata().items()))
        measure = (integral.integral_type(), integral.subdomain_id(), settings)
        by_measure.setdefault(measure, []).append(integral)
    integrals = []
    for group in by_measure.values():
        try:
            (analysis,) = analyze_ufl_objects([ufl.Form(group)], np.float64).form_data
        except ArityMismatch:
            raise InputError("each of its terms must be linear in the test function") from None
        except ValueError as error:
            raise InputError(f"DOLFINx could not compile it: {error}") from None
        chosen = [part.metadata() for data in analysis.integral_data for part in data.integrals]
        rule = {key: own[key] for own in chosen for key in own.keys() & _RULE_KEYS}
        integrals += [part.reconstruct(metadata=part.metadata() | rule) for part in group]
    return ufl.Form(integrals)


def _parts_of_state(form: ufl.Form, functions: Functions) -> dict[Any, Any]:
    """Collective. Each function in the form that is a view of the state, with its UFL expression.

    `u.sub(0)` and `u.split()` give such views. To UFL they are unrelated functions, which would
    be taken for data.
    """
    views = {}
    for view in form.coefficients():
        for whole in functions:
            shared = np.may_share_memory(view.x.array, whole.x.array)
            if view is not whole and allreduce(whole.function_space.mesh.comm, int(shared)):
                views[view] = _part_of(whole, view.function_space.component())
    return views


def _part_of(function: dolfinx.fem.Function, path: Sequence[int]) -> Any:
    """The UFL expression of function.sub(i).sub(j)..., for the `path` i, j, ... of numbers."""
    part: Any = function
    element = function.ufl_element()
    for number in path:
        if element.is_mixed:
            part = ufl.split(part)[number]
        else:
            part = part[tuple(map(int, np.unravel_index(number, part.ufl_shape)))]
        element = element.sub_elements[number]
    return part
