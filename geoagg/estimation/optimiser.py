"""Newton's method with Levenberg-Marquardt damping: none of the likelihoods need be concave."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from geoagg.errors import listing, warn, worded
from geoagg.progress import advance

_FIRST_TRUST_RADIUS = 5.0  # in standardised coefficients; a full step that gains doubles it
_LEAST_DAMPING = 1e-9
_ROUNDING = 1e-13
_STALLS = 5


class Quadratic(Protocol):
    """An objective's value at a point, and the step that maximises its damped quadratic model."""

    @property
    def value(self) -> float: ...

    def step(self, damping: float) -> NDArray | None: ...


@dataclass(frozen=True)
class Evaluation:
    """A log likelihood with its gradient and its information, which is minus its Hessian."""

    value: float
    gradient: NDArray
    information: NDArray

    def step(self, damping: float) -> NDArray | None:
        """The Newton step, or None where the model has no maximum. A damped step ascends."""
        if not np.isfinite(self.information).all():
            return None
        curvatures, directions = self._eigen
        if not damping and (curvatures <= 0).any():
            return None
        sizes = np.abs(curvatures) + damping * (np.abs(curvatures).mean() or 1.0)
        return directions @ (directions.T @ self.gradient / sizes)

    @cached_property
    def _eigen(self) -> tuple[NDArray, NDArray]:
        return np.linalg.eigh(self.information)


Local = TypeVar("Local", bound=Quadratic)


@dataclass(frozen=True)
class Optimum(Generic[Local]):
    """Where the search ended. `evaluation` is from within the tolerance of `point`."""

    point: NDArray
    evaluation: Local
    converged: bool
    iterations: int
    drift: NDArray | None = None  # a direction in which the objective has no maximum

    def drifting(self, names: Sequence[object]) -> list[object]:
        """The names of the parameters that were growing without bound, fastest first."""
        if self.drift is None:
            return []
        size = np.abs(self.drift)
        return [names[i] for i in np.argsort(-size) if size[i] >= 0.2 * size.max()]

    def warn_if_unfinished(self, names: Sequence[object]) -> None:
        if self.drift is not None:
            warn(
                f"The fit has no finite estimate for {listing(self.drifting(names))}: the "
                "likelihood keeps rising, or stays flat, as they grow. This is separation, as when "
                "an outcome never occurs in a category. Drop those terms or merge rare categories."
            )
        elif not self.converged:
            warn(
                f"The fit did not converge in {self.iterations} iterations, so its estimates and "
                "errors are unreliable. Use fewer terms"
                + worded(".", steps=", or raise max_iterations=.")
            )


def maximise(
    objective: Callable[[NDArray], Local],
    start: NDArray,
    *,
    tolerance: float = 1e-8,
    max_iterations: int = 200,
) -> Optimum[Local]:
    """Ascend from `start` until an undamped step moves no parameter by more than `tolerance`.

    Parameters should be standardised, so that a step of one is a large one.
    """
    point = np.asarray(start, float)
    here = objective(point)
    damping = 0.0
    stalls = 0
    step = np.zeros_like(point)
    radius = _FIRST_TRUST_RADIUS
    for iteration in range(1, max_iterations + 1):
        advance("Fitting", iteration)
        newton = here.step(0.0)
        if newton is not None and np.abs(newton).max(initial=0) < tolerance:
            return Optimum(point + newton, here, True, iteration)
        if stalls == _STALLS:
            return _stalled(point, here, newton, step, iteration)
        proposal, damping = _bounded_step(here, newton, damping, radius)
        if proposal is None:
            return Optimum(point, here, False, iteration)
        step = proposal
        there = objective(point + proposal)
        gain = there.value - here.value
        noise = _ROUNDING * abs(here.value)
        if gain >= -noise:
            point = point + step
            here = there
            radius *= 2 if np.abs(step).max() > 0.99 * radius else 1
            damping = damping / 10 if damping > _LEAST_DAMPING else 0.0
        else:
            damping = max(30 * damping, 1e-6)
            radius = max(radius / 4, _FIRST_TRUST_RADIUS)
        stalls = stalls + 1 if abs(gain) <= 100 * noise + 1e-14 else 0
    return Optimum(point, here, False, max_iterations)


def _bounded_step(
    here: Quadratic, newton: NDArray | None, damping: float, radius: float
) -> tuple[NDArray | None, float]:
    """A step no longer than `radius`, or None, and the damping that it took to find one."""
    step = here.step(damping) if damping else newton
    while step is None and damping < 1e12:
        damping = max(10 * damping, _LEAST_DAMPING)
        step = here.step(damping)
    if step is not None and (length := np.abs(step).max()) > radius:
        step = step * (radius / length)
    return step, damping


def _stalled(
    point: NDArray, here: Local, newton: NDArray | None, step: NDArray, iteration: int
) -> Optimum[Local]:
    """The result of a search whose steps no longer change the value.

    Either rounding hides the maximum, which counts as converged, or there is none.
    """
    if newton is not None and np.abs(newton).max() < 1e-4:
        return Optimum(point, here, True, iteration)
    drift = newton if newton is not None else step
    if newton is None and isinstance(here, Evaluation):
        drift = here._eigen[1][:, 0]
    return Optimum(point, here, False, iteration, drift)
