"""Counter-based random numbers: a pure function of (seed, sweep point, member, site, step, stream, draw).

No generator carries a state. So a member's noise does not depend on the batch, the engine or the rank that runs it, nor
on where a run was stopped and resumed.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11) hashes a counter of four 32-bit *words* under a key of two, and
the Box-Muller transform turns the four words that come out into four normals. One such hash is a *draw*.

    key      the seed's low word; the sweep point, plus the seed's high word scrambled
    counter  the site; the member's number within its point; the step's low word; a label
    label    8 high bits of the step, 8 bits for the stream, and 16 for the draw

`engines/kernels/noise.h` draws the same numbers.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from .integers import ceil_div

WORD = 0xFFFFFFFF  # the mask that keeps 32 bits
MAX_STEPS = 2**40  # the counter has 32 + 8 bits for the step

# The constants that define Philox4x32-10.
PHILOX_ROUNDS = 10
PHILOX_MULTIPLIER_0 = 0xD2511F53
PHILOX_MULTIPLIER_1 = 0xCD9E8D57
GOLDEN_RATIO_BITS = 0x9E3779B9  # the first 32 bits after the point
SQRT_3_BITS = 0xBB67AE85

CPU_COUNTERS_AT_ONCE = 2**16  # hashed at a time, so that the temporaries stay in cache
GPU_COUNTERS_AT_ONCE = 2**22  # a GPU needs more to be kept busy
MIN_SITES_AT_ONCE = 256  # bounds the number of passes, however many steps and draws are asked for


class Stream(IntEnum):
    """Every use of random numbers has its own id. Stored runs depend on these values: never reassign one."""

    PHONON = 0
    ZERO_POINT = 1
    FRICTION = 2
    INITIAL_ELECTRONS = 3
    INITIAL_PHONONS = 4
    INITIAL_FILTER = 5
    METROPOLIS = 6
    HYBRID = 7
    GIBBS = 8
    MINIMISER = 9
    TEMPERING = 10
    SPLIT = 11  # and 12, for the second half of a step
    MODE_MOVES = 13
    AUXILIARY_FIELD = 14
    DISORDER = 15
    VACANCIES = 16
    RESERVOIR = 17  # and 18, for the second half of a split step
    TURNING = 19


RUN_STREAMS = 32  # a Metropolis run adds this to its streams, which its thermal start has used


def philox(counter: list[Tensor], key: list[Tensor]) -> list[Tensor]:
    """Four random 32-bit words from four counter words and two key words, all held in int64 tensors that broadcast."""
    c0, c1, c2, c3 = counter
    k0, k1 = key
    for _ in range(PHILOX_ROUNDS):
        # A product of two words has 64 bits. Its high word is mixed into one word, and its low word becomes another.
        product_0 = c0 * PHILOX_MULTIPLIER_0
        product_1 = c2 * PHILOX_MULTIPLIER_1
        c0 = ((product_1 >> 32) ^ c1 ^ k0) & WORD
        c2 = ((product_0 >> 32) ^ c3 ^ k1) & WORD
        # These four keep bits beyond their word, which the masks above remove in the next round.
        c1 = product_1
        c3 = product_0
        k0 = k0 + GOLDEN_RATIO_BITS
        k1 = k1 + SQRT_3_BITS
    return [c0, c1 & WORD, c2, c3 & WORD]


def box_muller(radial: Tensor, angular: Tensor) -> list[Tensor]:
    """Two independent standard normals, which reach 6.66 sigma, from two random words."""
    # The half keeps the logarithm finite. The sum is rounded to float32, as in the kernels.
    uniform = ((radial >> 1).float() + 0.5).double() * 2.0**-31
    radius = (-2 * uniform.log()).sqrt()
    angle = angular.double() * (2 * torch.pi * 2.0**-32)
    return [radius * angle.cos(), radius * angle.sin()]


@dataclass(frozen=True)
class Noise:
    """The random numbers of a batch of members.

    Attributes:
        seed: The run's seed, of up to 64 bits.
        points: (members,), the sweep point of each member.
        replicas: (members,), its number within that point.
        sites: How many sites of each member get numbers.
        device: Where the numbers are made.
    """

    seed: int
    points: np.ndarray
    replicas: np.ndarray
    sites: int
    device: torch.device

    def identities(self) -> np.ndarray:
        """(3, members): the two key words and the member's counter word."""
        # Scrambled, so that seeds with neighbouring high words do not get the keys of neighbouring sweep points.
        high_seed = (self.seed >> 32) * GOLDEN_RATIO_BITS & WORD
        second_key = (self.points + high_seed) & WORD
        first_key = np.full_like(second_key, self.seed & WORD)
        return np.stack([first_key, second_key, self.replicas]).astype(np.int64)

    def normal(self, stream: int, count: int, step: int = 0, steps: int = 1) -> Tensor:
        """(steps, count, members, sites) standard normals in float64: `count` per site and step, from `step` on."""
        members = len(self.points)
        all_sites = members * self.sites
        draws = ceil_div(count, 4)  # each gives four normals
        identities = torch.tensor(self.identities(), device=self.device)
        step_numbers = torch.arange(step, step + steps, device=self.device).view(-1, 1, 1)
        draw_numbers = torch.arange(draws, device=self.device).view(-1, 1)
        label = (step_numbers >> 32) << 24 | int(stream) << 16 | draw_numbers  # (steps, draws, 1)

        normals = torch.empty(steps, draws, 4, all_sites, dtype=torch.float64, device=self.device)
        counters_at_once = CPU_COUNTERS_AT_ONCE if self.device.type == "cpu" else GPU_COUNTERS_AT_ONCE
        sites_at_once = max(MIN_SITES_AT_ONCE, counters_at_once // max(1, steps * draws))
        for start in range(0, all_sites, sites_at_once):
            stop = min(start + sites_at_once, all_sites)
            place = torch.arange(start, stop, device=self.device)  # member * sites + site
            member = place // self.sites
            site = place % self.sites
            first_key, second_key, replica = identities[:, member]
            counter = [site, replica, step_numbers & WORD, label]
            words = philox(counter, [first_key, second_key])
            normals[..., start:stop] = torch.stack([*box_muller(*words[:2]), *box_muller(*words[2:])], 2)
        return normals.view(steps, 4 * draws, members, self.sites)[:, :count]
