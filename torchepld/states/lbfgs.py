"""The limited-memory BFGS method for a batch of problems, each with its own history, step and verdict.

Vectors are (components, members, sites), and numbers are (members, 1). The caller evaluates the function, and moves
on whatever manifold it lives on. A step that is not accepted is tried again, shorter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.ordered import sum_first, sum_last

HISTORY = 6  # secants that are kept
SHORTENING = 0.3  # of a step that went uphill


def dot(a: Tensor, b: Tensor) -> Tensor:
    """(members, 1) from two vectors, added in a fixed order."""
    return sum_last(sum_first(a * b))[:, None]


def largest(vector: Tensor) -> Tensor:
    """(members, 1): the largest entry's size."""
    return vector.abs().amax((0, 2))[:, None]


class _Secant(NamedTuple):
    move: Tensor
    change: Tensor  # of the gradient
    inverse: Tensor  # 1 / (move . change). It is 0 in a secant that counts for nothing.


class Lbfgs:
    """What the method has learned of the inverse Hessian so far.

    Args:
        gradient: The first gradient, for its shape.
        inverse_curvature: The guess that stands in for the inverse Hessian until something is learned.
        longest_move: No entry of a move exceeds this.
        boldness: The factor by which the guess grows after a good step that showed no positive curvature.
    """

    def __init__(self, gradient: Tensor, inverse_curvature: Tensor, longest_move: float, boldness: float = 1) -> None:
        self.first_guess = self.inverse_curvature = inverse_curvature
        self.longest_move = longest_move
        self.boldness = boldness
        self.history = [_Secant(0 * gradient, 0 * gradient, 0 * inverse_curvature)] * HISTORY
        self.length = torch.ones_like(inverse_curvature)  # of the next move, as a fraction of the quasi-Newton step

    def move(self, gradient: Tensor) -> Tensor:
        """The step to try next."""
        # The two loops of Nocedal's recursion multiply the gradient by the inverse Hessian that the history implies.
        direction = gradient
        weights = []
        for move, change, inverse in reversed(self.history):
            weights.append(inverse * dot(move, direction))
            direction = direction - weights[-1] * change
        direction = self.inverse_curvature * direction
        for (move, change, inverse), weight in zip(self.history, reversed(weights)):
            direction = direction + (weight - inverse * dot(change, direction)) * move
        return -self.length * (self.longest_move / largest(direction)).clamp(max=1) * direction

    def learn(self, move: Tensor, change: Tensor, accepted: Tensor) -> None:
        """Take note of a `move`, the `change` of the gradient along it, and whether each member has `accepted` it."""
        curvature = dot(move, change)
        learned = accepted & (curvature > 0)  # any other secant would make the inverse Hessian indefinite
        newer = [*self.history[1:], _Secant(move, change, 1 / curvature)]
        if learned.all():
            self.history = newer
        elif learned.any():
            for place, secant in enumerate(newer):
                parts = (torch.where(learned, new, old) for new, old in zip(secant, self.history[place]))
                self.history[place] = _Secant(*parts)
        bolder = torch.where(accepted, self.boldness * self.inverse_curvature, self.inverse_curvature)
        self.inverse_curvature = torch.where(learned, curvature / dot(change, change), bolder)
        self.length = torch.where(accepted, 1, SHORTENING * self.length)

    def restart(self, which: Tensor) -> None:
        """Forget all about those members, which have jumped to another place."""
        self.history = [secant._replace(inverse=secant.inverse * ~which) for secant in self.history]
        self.inverse_curvature = torch.where(which, self.first_guess, self.inverse_curvature)
        self.length = torch.where(which, 1, self.length)
