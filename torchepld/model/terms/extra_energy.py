"""An energy written in Python."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..lowering.lowering import Lowering, Term


@dataclass(frozen=True, eq=False)
class ExtraEnergy(Term):
    """Any further energy, `function(state, t)`, from (ensembles, sites, params) to (ensembles,).

    It must be differentiable by `torch.func` and blind to the phase of each c. It runs on the torch engine and counts
    in `total_energy`. For a polynomial, an operator in `Onsite`, `Bond` or `Cluster` is over 100 times faster.

    >>> wall = ExtraEnergy(lambda state, t: state[..., 6].cosh().sum(1))
    """

    function: Callable[[Tensor, float], Tensor]

    section = "extra_energy"

    def _lower(self, lowering: Lowering, key: str) -> None:
        lowering.system.extra.append(self.function)
        lowering.summarise(key, "a Python function", 0)
