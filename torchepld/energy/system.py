"""A model lowered to the paper's I, E, g, w and gamma: what the engines and the measurements read."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from ..crystal.lattice import Lattice, Pairs
from ..terms.site import Site
from .bath import Filter
from .coefficient import Coefficient
from .phonons import Form, LocalModes, ModeSet
from .sweep import Sweep


@dataclass(eq=False)
class BondTerm:
    key: str
    pairs: Pairs
    form: Form
    strength: Coefficient  # per bond


@dataclass(eq=False)
class SiteTerm:
    """An on-site energy (one operator) or a friction (several). `strength` is per site, and 0 off `sublattices`."""

    key: str
    operators: list[int]
    sublattices: list[int]
    strength: Coefficient


@dataclass(eq=False)
class System:
    """Terms refer to `operators` by row; row 0 is the identity.

    The moment of an operator is c* O' c + Tr O / N, with O' its traceless part, so constants exert no force.
    """

    lattice: Lattice
    site: Site
    sweep: Sweep
    temperature: Coefficient
    noise: str
    operators: list[np.ndarray]
    bonds: list[BondTerm] = field(default_factory=list)
    onsite: list[SiteTerm] = field(default_factory=list)
    phonons: list[ModeSet] = field(default_factory=list)
    friction: list[SiteTerm] = field(default_factory=list)
    extra: list[Callable[[Tensor, float], Tensor]] = field(default_factory=list)
    filters: list[Filter] = field(default_factory=list)  # of the phonons' noise; none if there is no noise
    given: dict[str, Coefficient] = field(default_factory=dict)  # the user's values, by key

    @property
    def levels(self) -> int:
        return self.site.dimension

    @property
    def modes(self) -> int:
        return sum(len(modes.slots) for modes in self.phonons)

    @property
    def params(self) -> int:
        """Per site: Re c, Im c, Re a, Im a."""
        return 2 * self.levels + 2 * self.modes

    @property
    def width(self) -> int:
        """`params`, and after them the noise filters' states, ordered by (filter, pole, real or imaginary, mode)."""
        return self.params + 2 * self.modes * sum(len(part.poles) for part in self.filters)

    @property
    def warm(self) -> bool:
        return not self.temperature.vanishes(self.sweep.select())

    @property
    def is_local(self) -> bool:
        return all(isinstance(modes, LocalModes) for modes in self.phonons)

    def timed_keys(self) -> list[str]:
        return [key for key, value in self.given.items() if value.timed]

    def row(self, matrix: np.ndarray) -> int:
        """The row of `matrix` in the operator table, which gains it if it is new."""
        misses = np.abs(np.array(self.operators) - matrix).max((1, 2))
        if misses.min() <= 1e-14 * np.abs(matrix).max():
            return int(misses.argmin())
        self.operators.append(matrix)
        return len(self.operators) - 1

    def pair_matrix(self, form: Form) -> np.ndarray:
        """(N^2, N^2)."""
        products = (value * np.kron(self.operators[x], self.operators[y]) for (x, y), value in form.items())
        return sum(products, np.zeros((self.levels**2, self.levels**2)))
