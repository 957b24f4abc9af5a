"""Random smooth functions on the unit box, as Python text in the coordinates x0, x1 and x2.

The same text goes into the equations file and into the exact solution. `random` is a
`random.Random`, and `axes` lists the coordinates that a function may hold.
"""

import math
from functools import cache


@cache
def compiled(text):
    return compile(text, "<coefficient>", "eval")


def evaluate(text, coordinates):
    names = {f"x{axis}": value for axis, value in enumerate(coordinates)}
    return eval(compiled(text), {"exp": math.exp}, names)


def signed(random, low, high):
    """A number of either sign, whose size is between the two limits."""
    return random.choice((-1, 1)) * random.uniform(low, high)


def squared_distance(random, axes):
    """The sum of ((x - centre) / radius)^2. It is 1 on an ellipsoid inside the box."""
    terms = []
    for axis in axes:
        centre = random.uniform(0.35, 0.65)
        radius = random.uniform(0.12, 0.3)
        terms.append(f"((x{axis} - {centre:.3f}) / {radius:.3f})**2")
    return " + ".join(terms)


def variation(random, axes):
    """An affine, curved or bumpy function that is zero at the centre of the box.

    It is steepest along `axes[0]`. Along that axis it reaches both -0.3 and 0.3.
    """
    terms = [f"{signed(random, 1.2, 2):.3f} * (x{axes[0]} - 0.5)"]
    for axis in axes[1:]:
        terms.append(f"{signed(random, 0.2, 0.9):.3f} * (x{axis} - 0.5)")
    shape = random.choice(("affine", "curved", "bumpy"))
    if shape == "curved":
        for axis in axes:
            terms.append(f"{signed(random, 0.3, 1.1):.3f} * (x{axis} - 0.5)**2")
        if len(axes) > 1:
            terms.append(f"{signed(random, 0.2, 1):.3f} * (x{axes[0]} - 0.5) * (x{axes[1]} - 0.5)")
    if shape == "bumpy":
        bump = f"{signed(random, 0.1, 0.28):.3f} * exp(-({squared_distance(random, axes)}) / 2)"
        terms.append(bump)
        terms.append(f"{-evaluate(bump, (0.5, 0.5, 0.5)):.4f}")
    return " + ".join(terms).replace("+ -", "- ")


def ramp(random, axes):
    """A function that is positive at the centre, and changes its sign along `axes[0]`."""
    return f"{random.uniform(0.05, 0.22):.3f} + ({variation(random, axes)})"


def positive(random, axes):
    """A function that stays near 1."""
    level = random.uniform(0.8, 1.4)
    axes = random.sample(axes, len(axes))
    return f"{level:.3f} * exp(0.2 * ({variation(random, axes)}))"


def island(random, axes):
    """A Gaussian or Lorentzian hill below 0.7, positive only in an ellipsoid inside the box."""
    height = random.uniform(0.3, 0.7)
    distance = squared_distance(random, axes)
    if random.random() < 0.5:
        return f"{height:.3f} * (2 * exp(-0.7 * ({distance})) - 1)"
    return f"{height:.3f} * (2 / (1 + {distance}) - 1)"


def shift(random, axes):
    """The offset of a state: zero for one in four, and otherwise of the order of 1."""
    if random.random() < 0.25:
        return "0"
    axes = random.sample(axes, len(axes))
    return f"{random.uniform(-1.5, 1.5):.3f} + 0.4 * ({variation(random, axes)})"
