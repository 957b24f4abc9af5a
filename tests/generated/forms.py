"""Normal forms dw/dt = g(w; a, b), with their steady states and Jacobians in closed form.

The sign of `a` decides what happens. Unless a form says otherwise, `b` is positive and near 1.
A *sheet* is a steady state that is single-valued and continuous in the coefficients.
"""

from math import sqrt

import numpy as np


class NormalForm:
    """`reactions` has the text of g, with the fields {w}, {z} and the coefficients {a}, {b}."""

    reactions: tuple[str, ...]
    can_blow_up = False
    """Whether some initial states run off to infinity, so that a user would give a guess."""

    def sheets(self, a, b):
        """The steady states that exist, by name, always in the same order."""
        raise NotImplementedError

    def jacobian(self, state, a, b):
        """dg/dw at a steady state, as a list of rows."""
        raise NotImplementedError

    def junctions(self, here, there):
        """The sets of sheets that meet between two nearby pairs (a, b).

        By default these are the sheets that end on the way, as two do at a fold.
        """
        return [self.sheets(*here).keys() ^ self.sheets(*there).keys()]


class Decay(NormalForm):
    """w' = -b w - w^3 has one state, which is stable."""

    reactions = ("-{b} * {w} - {w}**3",)

    def sheets(self, a, b):
        return {"zero": [0.0]}

    def jacobian(self, state, a, b):
        return [[-b]]


class Fold(NormalForm):
    """w' = a - b w^2 has two states for a > 0, and none otherwise."""

    reactions = ("{a} - {b} * {w}**2",)
    can_blow_up = True

    def sheets(self, a, b):
        if a <= 0:
            return {}
        return {"lower": [-sqrt(a / b)], "upper": [sqrt(a / b)]}

    def jacobian(self, state, a, b):
        return [[-2 * b * state[0]]]


class Cusp(NormalForm):
    """w' = a + b w - w^3 has three states for 4 b^3 > 27 a^2. Here b has either sign.

    A lone state counts as the upper sheet for a > 0, and as the lower one otherwise.
    """

    reactions = ("{a} + {b} * {w} - {w}**3",)

    def sheets(self, a, b):
        excess = a**2 / 4 - b**3 / 27
        if excess >= 0:
            # Cardano's formula.
            root = np.cbrt(a / 2 + sqrt(excess)) + np.cbrt(a / 2 - sqrt(excess))
            return {"upper" if a > 0 else "lower": [root]}
        radius = 2 * sqrt(b / 3)
        angle = np.arctan2(sqrt(-excess), a / 2) / 3
        return {
            "lower": [radius * np.cos(angle + 2 * np.pi / 3)],
            "middle": [radius * np.cos(angle - 2 * np.pi / 3)],
            "upper": [radius * np.cos(angle)],
        }

    def jacobian(self, state, a, b):
        return [[b - 3 * state[0] ** 2]]


class Pitchfork(NormalForm):
    """w' = a w - b w^3 has a supercritical pitchfork at a = 0."""

    reactions = ("{a} * {w} - {b} * {w}**3",)

    def sheets(self, a, b):
        if a <= 0:
            return {"zero": [0.0]}
        return {"zero": [0.0], "lower": [-sqrt(a / b)], "upper": [sqrt(a / b)]}

    def jacobian(self, state, a, b):
        return [[a - 3 * b * state[0] ** 2]]

    def junctions(self, here, there):
        if (here[0] > 0) == (there[0] > 0):
            return []
        return [{"zero", "lower", "upper"}]


class SubcriticalPitchfork(NormalForm):
    """w' = a w + b w^3 - w^5 has a subcritical pitchfork at a = 0, and folds at a = -b^2 / 4."""

    reactions = ("{a} * {w} + {b} * {w}**3 - {w}**5",)

    def sheets(self, a, b):
        sheets = {"zero": [0.0]}
        discriminant = b**2 / 4 + a
        if discriminant <= 0:
            return sheets
        squares = {"inner": b / 2 - sqrt(discriminant), "outer": b / 2 + sqrt(discriminant)}
        for name, square in squares.items():
            if square > 0:
                sheets[f"{name} lower"] = [-sqrt(square)]
                sheets[f"{name} upper"] = [sqrt(square)]
        return sheets

    def jacobian(self, state, a, b):
        return [[a + 3 * b * state[0] ** 2 - 5 * state[0] ** 4]]

    def junctions(self, here, there):
        junctions = []
        if (here[0] < 0) != (there[0] < 0):
            junctions.append({"zero", "inner lower", "inner upper"})
        if ("outer upper" in self.sheets(*here)) != ("outer upper" in self.sheets(*there)):
            junctions.append({"inner lower", "outer lower"})
            junctions.append({"inner upper", "outer upper"})
        return junctions


class Transcritical(NormalForm):
    """w' = a w - b w^2 has two states, which exchange their stability at a = 0."""

    reactions = ("{a} * {w} - {b} * {w}**2",)
    can_blow_up = True

    def sheets(self, a, b):
        return {"zero": [0.0], "crossing": [a / b]}

    def jacobian(self, state, a, b):
        return [[a - 2 * b * state[0]]]

    def junctions(self, here, there):
        if (here[0] > 0) == (there[0] > 0):
            return []
        return [{"zero", "crossing"}]


class Isola(NormalForm):
    """w' = b w (a - (w - 1)^2), for a < 1, has a stable zero, and a pair apart from it if a > 0."""

    reactions = ("{b} * {w} * ({a} - ({w} - 1)**2)",)

    def sheets(self, a, b):
        if a <= 0:
            return {"zero": [0.0]}
        return {"zero": [0.0], "lower": [1 - sqrt(a)], "upper": [1 + sqrt(a)]}

    def jacobian(self, state, a, b):
        (w,) = state
        return [[b * (a - (w - 1) ** 2 - 2 * w * (w - 1))]]


class Hopf(NormalForm):
    """A' = (a + i b) A - |A|^2 A, with A = w + i z, has one state, with the rates a +- i b."""

    reactions = (
        "{a} * {w} - {b} * {z} - ({w}**2 + {z}**2) * {w}",
        "{b} * {w} + {a} * {z} - ({w}**2 + {z}**2) * {z}",
    )

    def sheets(self, a, b):
        return {"zero": [0.0, 0.0]}

    def jacobian(self, state, a, b):
        return [[a, -b], [b, a]]


class BogdanovTakens(NormalForm):
    """w' = z, z' = w^2 - a - (b + w) z. Here b has either sign.

    The fold at a = 0 and the Hopf points at b = sqrt(a) meet at a = b = 0.
    """

    reactions = ("{z}", "{w}**2 - {a} - ({b} + {w}) * {z}")
    can_blow_up = True

    def sheets(self, a, b):
        if a <= 0:
            return {}
        return {"node": [-sqrt(a), 0.0], "saddle": [sqrt(a), 0.0]}

    def jacobian(self, state, a, b):
        return [[0, 1], [2 * state[0], -b - state[0]]]
