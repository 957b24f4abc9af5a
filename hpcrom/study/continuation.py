"""The table `[continuation]` of a study file."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from hpcrom.study.section import Section

Length = Annotated[float, Field(ge=1e-12, le=10, strict=True)]
ShareOfRange = Annotated[float, Field(ge=1e-4, le=1, strict=True)]
Angle = Annotated[float, Field(ge=1, le=60, strict=True)]
Tolerance = Annotated[float, Field(ge=1e-12, le=1e-2, strict=True)]
Iterations = Annotated[int, Field(ge=1, le=1000, strict=True)]


class ContinuationOptions(Section):
    """The settings of continuation. None of them has a unit.

    The range of the continuation parameter is scaled to 1, and each field is divided by its own
    variation along the branch. A length is an arclength in those terms. Angles are in degrees.

    Attributes:
        initial_step: the length that the first step of a branch aims at.
        min_step: a branch ends where no step of this length succeeds.
        max_step: no step aims at more than this length, not even a first one.
        initial_parameter_step: the most by which the first step moves the scaled parameter.
        max_parameter_step: the same for every step. Stability is examined at least this often.
        max_step_growth: the largest factor between the lengths of two successive steps.
        step_reduction: the factor by which a step that failed is shortened.
        max_turn_angle: the most by which the predicted tangent turns within a step.
        predictor_order: the order of the Taylor series that spans the predictor's reduced model.
        predictor_tolerance: a step ends where the predictor's error reaches this length.
        max_correction: how far the corrector may move a predicted point, over the step's length.
        max_correction_angle: how far it may turn the predicted tangent.
        newton_tolerance: the corrector ends with an update below this share of the step's length.
        max_newton_iterations: for one point. Each takes a factorization, and chord steps follow.
        bracket_length: a fold or a branch point is interpolated in a bracket of this length.
        max_location_iterations: the most points that are solved to shrink such a bracket.
        crossing_tolerance: the error of the secant that places a Hopf point, or a bifurcation of
            orbits other than a fold.
        symmetry_tolerance: a branch point is a pitchfork if the quadratic term of its bifurcation
            equation is below this share of the linear one.
        switching_step: the length of the first step away from a branch point.
        max_multiplicity: branches are switched at points where at most so many rates cross.
        min_window: a narrower window of instability is not looked for.
        max_stability_points: the most points in one step at which growth rates are computed.
        max_restarts: the most new starts on one slice, in ranges that have no state yet.
        perturbation: discovery pushes an unstable state by this share of its variation.
        max_deflation_iterations: the most steps of Newton's method with deflation.
        orbit_initial_step: the length of the first step away from a Hopf point.
        orbit_turn_angle: steps of orbits are sized so that the tangent turns by about this.
        max_period_ratio: a branch of orbits ends at this multiple of its shortest period.
    """

    initial_step: Length = 0.5
    min_step: Length = 1e-8
    max_step: Length = 1.0
    initial_parameter_step: ShareOfRange = 0.1
    max_parameter_step: ShareOfRange = 0.3
    max_step_growth: Annotated[float, Field(gt=1, le=10, strict=True)] = 3.0
    step_reduction: Annotated[float, Field(ge=0.01, le=0.9, strict=True)] = 0.5
    max_turn_angle: Angle = 55.0

    predictor_order: Annotated[int, Field(ge=2, le=30, strict=True)] = 10
    predictor_tolerance: Annotated[float, Field(ge=1e-7, le=0.1, strict=True)] = 3e-4
    max_correction: Annotated[float, Field(ge=1e-3, le=1, strict=True)] = 0.2
    max_correction_angle: Angle = 25.0
    newton_tolerance: Tolerance = 1e-7
    max_newton_iterations: Iterations = 4

    bracket_length: Annotated[float, Field(ge=2e-4, le=0.1, strict=True)] = 2e-3
    max_location_iterations: Iterations = 12
    crossing_tolerance: Tolerance = 1e-6
    symmetry_tolerance: Annotated[float, Field(ge=1e-10, le=0.5, strict=True)] = 1e-3
    switching_step: Length = 0.05
    max_multiplicity: Annotated[int, Field(ge=1, le=12, strict=True)] = 6

    min_window: Annotated[float, Field(ge=1e-6, le=1, strict=True)] = 1e-3
    max_stability_points: Annotated[int, Field(ge=3, le=10_000, strict=True)] = 100

    max_restarts: Annotated[int, Field(ge=0, le=1000, strict=True)] = 12
    perturbation: Annotated[float, Field(ge=1e-6, le=100, strict=True)] = 0.5
    max_deflation_iterations: Iterations = 16

    orbit_initial_step: Length = 0.15
    orbit_turn_angle: Angle = 20.0
    max_period_ratio: Annotated[float, Field(gt=1, le=1e6, strict=True)] = 30.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Refuses settings with which no step could succeed."""
        for key in ("initial_step", "max_step", "switching_step", "orbit_initial_step"):
            if self.min_step >= getattr(self, key):
                raise ValueError(
                    f"min_step = {self.min_step:g} must be less than {key} = "
                    f"{getattr(self, key):g}; lower the first, or raise the second"
                )
        if self.newton_tolerance >= self.max_correction:
            raise ValueError(
                f"newton_tolerance = {self.newton_tolerance:g} must be less than max_correction = "
                f"{self.max_correction:g}; lower the first, or raise the second"
            )
        return self
