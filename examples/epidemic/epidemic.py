"""A disease in a closed town: the healthy catch it from the ill, who recover. All move about."""

import basix.ufl
from ufl import grad, inner


def spaces(cell, dimension, order):
    return dict.fromkeys(["healthy", "ill"], basix.ufl.element("Lagrange", cell, order))


def terms(state, test, mesh, parameters):
    (healthy, ill), (v, w) = state.values(), test.values()
    catching = parameters["contact"] * healthy * ill - ill
    moving = inner(grad(healthy), grad(v)) + inner(grad(ill), grad(w))
    return [(1, (mesh.material("mobility") * moving + catching * (v - w)) * mesh.dx)]
