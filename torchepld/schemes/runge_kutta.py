"""Runge-Kutta schemes in which each stage's point is the start plus a multiple of the last slope.

For such a Butcher tableau, no slope has to be kept. Besides its state, a site holds only the point at which the next
slope is taken, and the running sum that becomes the new state. The noise is drawn once and held through all stages.
"""

import functools
from typing import NamedTuple

from ..energy.system import System
from .atoms import with_reservoirs
from .base import POINT, STATE, Scheme, Site, Stage
from .long_range import rate_stages
from .mode_space import mode_space_stages, stays_in_mode_space
from .noise import noise_stages

SUM = "sum"  # the register of the start plus the weighted slopes so far


class Row(NamedTuple):
    """One stage of a tableau, in units of dt."""

    time: float  # of this stage: 0, 1/2 or 1
    ahead: float  # the next point is the start plus this times the slope
    weight: float  # of the slope in the step


def from_tableau(system: System, dt: float, tableau: list[Row]) -> Scheme:
    """The scheme with a stage for each row, and what the noise, long-range terms and reservoirs need around those."""
    stages = noise_stages(system)
    sum_has_begun = False
    for number, row in enumerate(tableau):
        source = STATE if number == 0 else POINT
        half_steps = round(2 * row.time)
        ahead = row.ahead * dt
        weight = row.weight * dt
        weighted = row.weight != 0
        last = number == len(tableau) - 1

        if stays_in_mode_space(system):
            stages += mode_space_stages(source, half_steps, ahead, weight, last)
        else:
            stages += rate_stages(system, source, half_steps)
        update = _shared_update(source, sum_has_begun, weighted, last)
        stages.append(Stage(update, {"ahead": ahead, "weight": weight}, half_steps))
        sum_has_begun = sum_has_begun or weighted
    # All sites move in every stage, while their neighbours still read the point before.
    return Scheme(with_reservoirs(system, stages), in_place=False)


@functools.cache
def _shared_update(source: str, sum_has_begun: bool, weighted: bool, last: bool) -> functools.partial[None]:
    """The same object for all rows of one kind, so that they share their generated code."""
    return functools.partial(_stage, source=source, sum_has_begun=sum_has_begun, weighted=weighted, last=last)


def _stage(
    site: Site, ahead: float, weight: float, *, source: str, sum_has_begun: bool, weighted: bool, last: bool
) -> None:
    """Take the slope at the point in the register `source`, add it to the sum, and move to the next point.

    `ahead` and `weight` are those of the `Row`, times dt. In the `last` stage the sum becomes the new state.
    """
    start = site.read(STATE, site.params)
    slope = site.rate(site.read(source, site.params))
    sum_so_far = site.read(SUM, site.params) if sum_has_begun else start
    total = sum_so_far + weight * slope

    if last:
        # The rule keeps |c| = 1 only up to its error, which would add up over the steps.
        amplitude_count = len(site.amplitudes)
        c = site.normalised(total[:amplitude_count])
        target = STATE
        point = site.stack([*c, *total[amplitude_count:]])
    else:
        target = POINT
        point = start + ahead * slope

    # A kernel works a value out when it is stored. Piece by piece, few slopes wait in the processor's registers.
    for piece in site.pieces():
        if weighted and not last:
            site.write(SUM, site.params[piece], total[piece])
        site.move(target, site.params[piece], point[piece])
