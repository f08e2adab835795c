"""[[disorder]] and [[vacancies]]: quenched randomness, as a pure function of a seed, the replica and the place.

A *replica* is a member's number within its sweep point. Since nothing else enters, a member has the same disorder at
every sweep point, on any number of ranks, and after resuming.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from scipy.special import ndtri

from ...algebra import inputs
from ...algebra.formula import plain
from ...algebra.noise import WORD, Stream, philox
from ...crystal.grid import shifted_cells
from ...crystal.lattice import Lattice
from ...energy.coefficient import Coefficient
from ...energy.polynomial import difference
from ...energy.sweep import Members
from ...errors import InputError, warn
from ..lowering.lowering import Lowering, Rank, Term
from ..lowering.placement import Placement, Places
from ..lowering.value import LocalVariable, Value
from ..protocol import MAX_SEED

# The inverse of each cumulative distribution, which turns uniform numbers in (0, 1) into its own.
DISTRIBUTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "normal": ndtri,
    "uniform": lambda uniform: 2 * uniform - 1,
    "binary": lambda uniform: np.where(uniform < 0.5, -1.0, 1.0),
}


@dataclass(frozen=True, eq=False)
class Disorder(Term):
    """A name for one random number on every site, bond and cluster, for use in values, operators and `where`.

    It adds no energy by itself. Terms on the same site or bond see the same number, and a member has the same numbers
    at every sweep point. To remove spins at random, use `Vacancies`.

    Args:
        name: What formulas call the number, such as "xi". Different names have independent numbers.
        distribution: "normal" (variance 1, the default), "uniform" (-1 to 1) or "binary" (-1 or 1).
        seed: With the name, it sets the numbers (default 0). The seed of the `Run` does not.
        shared: Whether all members have the same numbers. By default each member of a sweep point has its own, so
            that their mean is an average over the disorder.

    >>> spin_glass = [Disorder("xi", seed=3), Bond("dot(S_i, S_j)", "0.2 + xi", shell=1)]
    """

    name: str
    distribution: str = "normal"
    _: KW_ONLY
    seed: int = 0
    shared: bool = False

    section = "disorder"
    rank = Rank.RANDOM_NUMBERS

    def _lower(self, lowering: Lowering, key: str) -> None:
        name = self._new_name(lowering, f"{key}.name")
        distribution = inputs.choice(self.distribution, f"{key}.distribution", DISTRIBUTIONS)
        numbers = _UniformNumbers(lowering, key, name, self.seed, self.shared, Stream.DISORDER)

        @functools.cache
        def variable_at(places: Places) -> LocalVariable:
            # A value that depends on time asks for the same numbers again and again. An array cannot be the key of a
            # cache, but its bytes can.
            @functools.lru_cache(maxsize=2)
            def of_replicas(replicas: bytes) -> np.ndarray:
                uniform = numbers.draw(places, np.frombuffer(replicas, np.int64))
                return DISTRIBUTIONS[distribution](uniform)

            def values(members: Members) -> np.ndarray:
                return of_replicas(members.replicas.astype(np.int64).tobytes())

            return LocalVariable(values, per_member=not self.shared)

        lowering.random_variables[name] = variable_at
        lowering.summarise(key, f"{name} is {distribution} on each site and bond, with seed {self.seed}", 0)

    def _new_name(self, lowering: Lowering, key: str) -> str:
        """The name as formulas spell it. It must not be taken."""
        if not isinstance(self.name, str) or not plain(self.name).isidentifier():
            raise InputError(key, 'give a name of letters, digits and underscores, such as "xi".')
        name = plain(self.name)
        if name in (*lowering.sweep.values, *lowering.random_variables, "t"):
            raise InputError(key, f"{name} is already in use. Choose another name.")
        return name

    def _finish(self, lowering: Lowering, key: str) -> None:
        if plain(self.name) not in lowering.sweep.used:
            warn(f"{key}.name: {self.name} is not used in any formula.")


@dataclass(frozen=True, eq=False)
class Vacancies(Term):
    """Random dilution: each site has lost its spin with some probability.

    Every term that holds a spin operator vanishes if it touches a vacancy, and so do measured operators. The atom
    itself stays, so write springs as terms of their own. Values per site still count all sites.

    Args:
        fraction: The probability, from 0 to 1. It may be swept and may depend on the position, but not on the time.
            A larger fraction only adds to the vacancies of a smaller one.
        seed: It sets the vacancies (default 0). The seed of the `Run` does not.
        shared: Whether all members have the same vacancies. By default each member of a sweep point has its own.
        sublattices: Those that may have vacancies. The default is all.
        where: A condition such as "rx < 2". There are vacancies only where it holds. The default is everywhere.

    >>> diluted = Vacancies(0.1, seed=3)
    """

    fraction: Value
    _: KW_ONLY
    seed: int = 0
    shared: bool = False
    sublattices: Sequence[int] | None = None
    where: str | None = None

    section = "vacancies"
    rank = Rank.RANDOM_NUMBERS

    def _lower(self, lowering: Lowering, key: str) -> None:
        system = lowering.system
        places = lowering.everywhere
        fraction = lowering.value(f"{key}.fraction", self.fraction, places, signed=False)
        sublattice_of_site = np.arange(lowering.lattice.sites) % len(system.sites)
        may_be_vacant = np.isin(sublattice_of_site, lowering.sublattices(key, self.sublattices))
        region = lowering.region(key, self.where, places)
        chance = Coefficient.product(fraction, region, Coefficient.constant(may_be_vacant))
        if chance.timed or (fraction.initial(lowering.sweep.one_per_point()) > 1).any():
            raise InputError(f"{key}.fraction", "give a probability from 0 to 1 that does not depend on time.")
        numbers = _UniformNumbers(lowering, key, key, self.seed, self.shared, Stream.VACANCIES)

        def is_occupied(times: np.ndarray, members: Members) -> torch.Tensor:
            uniform = torch.from_numpy(numbers.draw(places, members.replicas))
            return (uniform >= chance.table(times, members)).double()

        occupancy = Coefficient(is_occupied, per_member=chance.per_member or not self.shared)
        system.occupancy = Coefficient.product(system.occupancy, occupancy)  # with that of any earlier `Vacancies`
        lowering.summarise(key, f"a fraction {fraction.text} of the spins is missing, with seed {self.seed}", 0)


class _UniformNumbers:
    """One uniform number in (0, 1) for each replica and place, from the counter-based generator Philox.

    Its key is made of the seed and a name. Its counter is (cell, replica, shape of the placement, stream).
    """

    def __init__(self, lowering: Lowering, key: str, name: str, seed: int, shared: bool, stream: Stream) -> None:
        if not isinstance(shared, bool):
            raise InputError(f"{key}.shared", "write true or false, without quotes.")
        seed = inputs.whole(seed, f"{key}.seed", 0, MAX_SEED)
        low_word = seed & WORD
        high_word = (seed >> 32) ^ zlib.crc32(name.encode())
        self.philox_key = [torch.tensor(low_word), torch.tensor(high_word)]
        self.shared = shared
        self.stream = stream
        if not shared and lowering.sweep.ensembles > 1:
            lowering.sweep.members_differ = True

    def draw(self, places: Places, replicas: np.ndarray) -> np.ndarray:
        """(members | 1, items), for the members with these (members,) replicas."""
        distinct_replicas, row_of_member = np.unique([0] if self.shared else replicas, return_inverse=True)
        by_cell = [self._at_placement(places.lattice, placement, distinct_replicas) for placement in places.listed]
        return places.gather(by_cell)[row_of_member]

    def _at_placement(self, lattice: Lattice, placement: Placement, replicas: np.ndarray) -> np.ndarray:
        """(replicas, cells), for each cell's copy of one placement."""
        # A bond is known by the cell of its lowest end and by its shape, whichever way a term lists it.
        lowest, *others = sorted(placement.ends)
        shape = [lowest.atom, *((end.atom, difference(end.offset, lowest.offset)) for end in others)]
        cells = shifted_cells(lattice, lowest.offset).clip(0)  # beyond an open edge any will do, as it is dropped
        counter = [
            torch.tensor(cells),
            torch.tensor(replicas[:, None]),
            torch.tensor(zlib.crc32(repr(shape).encode())),
            torch.tensor(int(self.stream) << 16),
        ]
        word = philox(counter, self.philox_key)[0].numpy()
        return (word + 0.5) * 2.0**-32  # the half keeps it off 0, where the inverse of the normal distribution diverges
