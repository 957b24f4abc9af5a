"""A problem with its terms assembled, ready to be solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hpcrom.fom.conditions.dirichlet import interpolate
from hpcrom.fom.model import FullModel
from hpcrom.fom.outputs import Functional
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study


@dataclass(frozen=True)
class DiscreteProblem:
    """`warnings` say where the discrete problem is not quite the one that the study states.

    `least_volume` is that of a `Distortion`.
    """

    study: Study
    model: FullModel
    outputs: dict[str, Functional]
    warnings: list[str]
    least_volume: float = 1.0
    guess_digest: str = ""

    @property
    def sampled(self) -> bool:
        """Whether a reduced model of it needs empirical quadrature."""
        integrals = any(output.integrals or output.powers for output in self.outputs.values())
        levels = any(not level.weights for level in self.model.levels)
        return bool(self.model.general) or integrals or levels

    def measure(self, state: Array, point: Array, rate: Array | None = None) -> dict[str, float]:
        """Collective. Every output. `rate` is du/dt, if the state is not steady."""
        return {
            name: output(self.model, state, point, rate) for name, output in self.outputs.items()
        }

    def interpolate(
        self, fields: Mapping[str, Sequence[float | str]], point: Array, rest: Array | float = 0.0
    ) -> Array:
        """Collective. The state with these formulas, and the other fields as in `rest`."""
        return interpolate(self.model.space_at(point), fields, self.model.domain.named(point), rest)
