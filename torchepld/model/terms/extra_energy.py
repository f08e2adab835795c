"""An energy written in Python, for what no polynomial can express."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..lowering.lowering import Lowering, Term


@dataclass(frozen=True, eq=False)
class ExtraEnergy(Term):
    """Any further energy, as a Python function of the state. It counts in `total_energy`.

    It runs on the torch engine only. The split scheme, Monte Carlo, ground states, linear modes and the validation
    refuse it. For a polynomial, an operator in `Onsite`, `Bond` or `Cluster` is over 100 times faster.

    Args:
        function: `function(state, t)` gives the energy of each member's whole lattice, (ensembles,), from the state
            (ensembles, sites, params). A site's numbers are Re c, Im c, Re a, Im a. It must be differentiable by
            `torch.func`, and blind to the phase of each c.

    >>> wall = ExtraEnergy(lambda state, t: state[..., 6].cosh().sum(1))
    """

    function: Callable[[Tensor, float], Tensor]

    section = "extra_energy"

    def _lower(self, lowering: Lowering, key: str) -> None:
        lowering.system.extra.append(self.function)
        lowering.summarise(key, "a Python function", 0)
