"""The gradient and the divergence on a body of revolution, as UFL expressions.

The mesh is a half plane of the axial coordinate x and the radius r. Tensors have the components
(x, r, theta), and one that has only (x, r) is zero in the others.

Nothing depends on theta, but the basis does: d e_r = e_theta d theta, d e_theta = -e_r d theta.
That gives the hoop terms, such as u_r / r in the gradient of a vector u.
"""

from typing import Any

import numpy as np
import ufl

from hpcrom.errors import InputError

_RADIAL = 1
_AZIMUTHAL = 2


def is_tensor(shape: tuple[int, ...]) -> bool:
    """Whether each index runs over (x, r) or over (x, r, theta)."""
    return all(length in (2, 3) for length in shape)


def gradient(tensor: Any, radius: Any) -> Any:
    """The gradient of a scalar, a vector or a tensor, where `radius` is the UFL expression of r.

    The last index is that of the derivative: d/dx, d/dr and (1 / r) d/dtheta. The gradient of a
    scalar has only the first two components. All other results have three along each index.
    """
    shape = tensor.ufl_shape
    planar = ufl.grad(tensor)
    if not shape:
        return planar
    if not is_tensor(shape):
        raise InputError(f"mesh.grad takes a scalar, a vector or a tensor, not the shape {shape}")
    entries = np.empty((3,) * (len(shape) + 1), object)
    for index in np.ndindex(entries.shape):
        if index[-1] == _AZIMUTHAL:
            entries[index] = _theta_derivative(tensor, index[:-1]) / radius
        else:
            entries[index] = _entry(planar, index)
    return ufl.as_tensor(entries.tolist())


def divergence(tensor: Any, radius: Any) -> Any:
    """The divergence of a vector, or of each row of a 3 x 3 tensor.

    It is the trace of the `gradient` over its last two indices. For a vector u, that is
    du_x/dx + du_r/dr + u_r / r.
    """
    if len(tensor.ufl_shape) == 1:
        return ufl.tr(gradient(tensor, radius))
    if tensor.ufl_shape != (3, 3):
        raise InputError("mesh.div takes a vector, or a 3 x 3 tensor with its hoop component")
    i, j = ufl.indices(2)
    return ufl.as_vector(gradient(tensor, radius)[i, j, j], i)


def _theta_derivative(tensor: Any, index: tuple[int, ...]) -> Any:
    """One component of d tensor / d theta, which comes from the turning of the basis alone.

    Each theta among the indices adds the component with r in its place. Each r subtracts the one
    with theta in its place.
    """
    total = ufl.zero()
    for place, axis in enumerate(index):
        before = index[:place]
        after = index[place + 1 :]
        if axis == _AZIMUTHAL:
            total += _entry(tensor, (*before, _RADIAL, *after))
        elif axis == _RADIAL:
            total -= _entry(tensor, (*before, _AZIMUTHAL, *after))
    return total


def _entry(tensor: Any, index: tuple[int, ...]) -> Any:
    """One component of a tensor. Those that a tensor of the plane lacks are zero."""
    held = all(i < length for i, length in zip(index, tensor.ufl_shape, strict=True))
    return tensor[index] if held else ufl.zero()
