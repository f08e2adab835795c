"""[[disorder]] and [[vacancies]]: quenched randomness, as a pure function of a seed, the member and the place."""

import functools
import zlib
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from scipy.special import ndtri

from ...algebra import inputs
from ...algebra.formula import plain
from ...algebra.noise import WORD, Stream, philox
from ...crystal.grid import shifted_cells
from ...energy.coefficient import Coefficient
from ...energy.polynomial import difference
from ...energy.sweep import Members
from ...errors import InputError, warn
from ..lowering.lowering import Lowering, Term
from ..lowering.placement import Places
from ..lowering.value import LocalVariable, Value

DISTRIBUTIONS = {
    "normal": ndtri,
    "uniform": lambda uniform: 2 * uniform - 1,
    "binary": lambda uniform: np.where(uniform < 0.5, -1.0, 1.0),
}


@dataclass(frozen=True, eq=False)
class Disorder(Term):
    """A `name` for a random number on every site, bond and cluster, for use in values, operators and `where`.

    The `distribution` is "normal" (variance 1), "uniform" (-1 to 1) or "binary" (-1 or 1). Each member of a sweep point
    has its own numbers, unless they are `shared`, and has the same ones at every point. Terms on the same bond or site
    see the same number. Only `seed` and the name set them; `run.seed` does not.

    >>> spin_glass = [Disorder("xi", seed=3), Bond("dot(S_i, S_j)", "0.2 + xi", shell=1)]
    """

    name: str
    distribution: str = "normal"
    _: KW_ONLY
    seed: int = 0
    shared: bool = False

    section, rank = "disorder", 0

    def _lower(self, lowering: Lowering, key: str) -> None:
        if not isinstance(self.name, str) or not (name := plain(self.name)).isidentifier():
            raise InputError(f"{key}.name", 'give a name of letters, digits and underscores, such as "xi".')
        if name in (*lowering.sweep.values, *lowering.random_variables, "t"):
            raise InputError(f"{key}.name", f"{name} is already in use. Choose another name.")
        distribution = inputs.choice(self.distribution, f"{key}.distribution", DISTRIBUTIONS)
        draw = _Draws(lowering, key, name, self.seed, self.shared, Stream.DISORDER)

        @functools.cache
        def variable(places: Places) -> LocalVariable:
            @functools.lru_cache(maxsize=2)
            def of_replicas(replicas: bytes) -> np.ndarray:
                return DISTRIBUTIONS[distribution](draw(places, np.frombuffer(replicas, np.int64)))

            def values(members: Members) -> np.ndarray:
                return of_replicas(members.replicas.astype(np.int64).tobytes())

            return LocalVariable(values, not self.shared)

        lowering.random_variables[name] = variable
        lowering.summarise(key, f"{name} is {distribution} on each site and bond, with seed {self.seed}", 0)

    def _finish(self, lowering: Lowering, key: str) -> None:
        if plain(self.name) not in lowering.sweep.used:
            warn(f"{key}.name: {self.name} is not used in any formula.")


@dataclass(frozen=True, eq=False)
class Vacancies(Term):
    """Each site, or each of some `sublattices`, has lost its spin with the probability `fraction`.

    Every term that holds a spin operator vanishes if it touches a vacancy, and so do measured operators. Values per
    site still count all sites. As with `Disorder`, each member has its own vacancies unless they are `shared`, and a
    larger fraction only adds to those of a smaller one.

    >>> diluted = Vacancies(0.1, seed=3)
    """

    fraction: Value
    _: KW_ONLY
    seed: int = 0
    shared: bool = False
    sublattices: Sequence[int] | None = None
    where: str | None = None

    section, rank = "vacancies", 0

    def _lower(self, lowering: Lowering, key: str) -> None:
        system, places = lowering.system, lowering.everywhere
        fraction = lowering.value(f"{key}.fraction", self.fraction, places, signed=False)
        allowed = np.isin(
            np.arange(lowering.lattice.sites) % len(system.sites), lowering.sublattices(key, self.sublattices)
        )
        chance = Coefficient.product(fraction, lowering.region(key, self.where, places), Coefficient.constant(allowed))
        if chance.timed or (fraction.initial(lowering.sweep.one_per_point()) > 1).any():
            raise InputError(f"{key}.fraction", "give a probability from 0 to 1 that does not depend on time.")
        draw = _Draws(lowering, key, key, self.seed, self.shared, Stream.VACANCIES)

        def table(times: np.ndarray, members: Members) -> torch.Tensor:
            return (torch.from_numpy(draw(places, members.replicas)) >= chance.table(times, members)).double()

        occupancy = Coefficient(table, per_member=chance.per_member or not self.shared)
        system.occupancy = Coefficient.product(system.occupancy, occupancy)
        lowering.summarise(key, f"a fraction {fraction.text} of the spins is missing, with seed {self.seed}", 0)


class _Draws:
    """Gives (members | 1, items) uniform numbers."""

    def __init__(self, lowering: Lowering, key: str, name: str, seed: int, shared: bool, stream: Stream) -> None:
        if not isinstance(shared, bool):
            raise InputError(f"{key}.shared", "write true or false, without quotes.")
        seed = inputs.whole(seed, f"{key}.seed", most=2**63 - 1)
        self.key = [torch.tensor(seed & WORD), torch.tensor((seed >> 32) ^ zlib.crc32(name.encode()))]
        self.shared, self.stream = shared, stream
        lowering.sweep.members_differ |= not shared and lowering.sweep.ensembles > 1

    def __call__(self, places: Places, replicas: np.ndarray) -> np.ndarray:
        lattice, by_cell = places.lattice, []
        replicas, row = np.unique([0] if self.shared else replicas, return_inverse=True)
        for placement in places.listed:
            # A bond is known by its lowest end and its shape, whichever way a term lists it.
            first, *others = sorted(placement.ends)
            shape = repr([first.atom, *((end.atom, difference(end.offset, first.offset)) for end in others)])
            words = shifted_cells(lattice, first.offset).clip(0), replicas[:, None], zlib.crc32(shape.encode())
            counter = [torch.tensor(word) for word in (*words, int(self.stream) << 16)]
            by_cell.append((philox(counter, self.key)[0].numpy() + 0.5) * 2.0**-32)
        return places.gather(by_cell)[row]
