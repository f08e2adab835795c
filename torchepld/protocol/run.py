"""How long a run lasts, and how it steps."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ..algebra import inputs
from ..errors import InputError
from .keys import at_least_one, one_of, step_count, tidy


class Traits(NamedTuple):
    """What a scheme is like on any model. What depends on the model is in its `Scheme`.

    Attributes:
        monte_carlo: A step is a sweep of random moves. It needs no bath and no dt, and follows no motion in time.
        exact_at_any_dt: A step of any length keeps exp(-H / T), unless the `Scheme` has a caveat.
        works_in_angles: It can integrate Nemoto's angles in place of the amplitudes.
    """

    monte_carlo: bool = False
    exact_at_any_dt: bool = False
    works_in_angles: bool = False


INTEGRATORS = {
    "rk4": Traits(works_in_angles=True),
    "midpoint": Traits(works_in_angles=True),
    "split": Traits(exact_at_any_dt=True),
    "metropolis": Traits(monte_carlo=True, exact_at_any_dt=True),
}


@dataclass(frozen=True, kw_only=True)
class Run:
    """`ensembles` members per sweep point take `thermalize` steps of `dt`, then `steps` more, which are sampled.

    The `integrator` is "rk4" or "midpoint" for trajectories, and "split" or "metropolis" for averages in equilibrium.
    `tempering` names a swept parameter along which neighbours swap states. Time is in units of hbar / energy.

    >>> Run(integrator="split", dt=1, thermalize=1000, steps=1e4, ensembles=8).last_step
    11000
    """

    dt: float = 0.01
    steps: int = 0
    thermalize: int = 0
    sample_every: int = 100
    ensembles: int = 1
    seed: int = 0
    integrator: str = "rk4"
    chart: str = "amplitudes"
    checkpoint_seconds: float = 60.0
    tempering: str | None = None

    def __post_init__(self) -> None:
        tidy(self, "run", dt=inputs.positive, steps=step_count, thermalize=step_count, checkpoint_seconds=inputs.number)
        tidy(self, "run", sample_every=at_least_one, ensembles=at_least_one)
        tidy(self, "run", seed=partial(inputs.whole, most=2**63 - 1))
        tidy(self, "run", integrator=one_of(*INTEGRATORS), chart=one_of("amplitudes", "angles"))
        if not isinstance(self.tempering, str | None):
            raise InputError("run.tempering", 'expected the name of a swept parameter, such as "T".')
        if self.chart == "angles" and not self._traits.works_in_angles:
            raise InputError("run.chart", f'the {self.integrator} scheme works on amplitudes. Remove chart = "angles".')
        if self.checkpoint_seconds < 0:
            raise InputError("run.checkpoint_seconds", "it is negative. Give 0 or more seconds.")

    @property
    def _traits(self) -> Traits:
        return INTEGRATORS[self.integrator]

    @property
    def last_step(self) -> int:
        """`thermalize` + `steps`."""
        return self.thermalize + self.steps
