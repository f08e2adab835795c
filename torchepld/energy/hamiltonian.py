"""The energy of a state, in torch. The torch engine differentiates it, independently of the generated kernels.

A state y has its components first: (params, ..., members, sites).
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .evaluation import EnergySum, SiteValues, VariableReader, Variables, add_up, components_of
from .flat_sum import FlatSum, is_small
from .long_range import CollectiveModes, LongRange, PairTerm
from .phonons.modes import components
from .polynomial import ENERGY_ROLES, MOMENT, Component, Energy, Role
from .sweep import Members
from .system import System
from .values import Values

CPU = torch.device("cpu")
Sum = EnergySum | FlatSum


class Hamiltonian:
    """The energy of some `members` of a model, on a device.

    With `few_calls` it makes larger temporaries in fewer torch calls, which suits small batches and `torch.func`.
    """

    def __init__(
        self,
        system: System,
        members: Members,
        device: torch.device = CPU,
        dtype: torch.dtype = torch.float64,
        few_calls: bool = False,
    ) -> None:
        self._few_calls = few_calls
        self._layout = system.layout
        self.system, self.members, self.device, self.dtype = system, members, device, dtype
        used = components_of(each.polynomial for each in system.interactions)
        self.variables = VariableReader(system, used, device, dtype)
        self.sources = {term: SiteValues(system, term.sources, device, dtype) for term in system.long_range}
        self._sums: dict[Energy, Sum] = {}
        self._values = Values(members, device, dtype)

    def sum_of(self, energy: Energy) -> Sum:
        if energy not in self._sums:
            kind = FlatSum if self._few_calls and is_small(self.system.lattice, energy) else EnergySum
            self._sums[energy] = kind(self.system.lattice, energy, self.device, self.dtype)
        return self._sums[energy]

    @cached_property
    def _electronic(self) -> Sum:
        return self.sum_of(tuple(each for each in self.system.interactions if each.role == Role.ELECTRONIC))

    @cached_property
    def _bosonic(self) -> Sum:
        return self.sum_of(tuple(each for each in self.system.interactions if each.role in ENERGY_ROLES[1:]))

    def tables(self, times: np.ndarray) -> Values:
        """The coefficients at several times, for states (params, times, members, sites)."""
        return self._values.during(times)

    def values(self, time: float) -> Values:
        return self.tables(np.array([time], float)).at(0)

    def prepare(self, values: Values) -> Values:
        """Work out all that the energy needs, as must be done before a `torch.func` transform."""
        more = [each for term in self.system.long_range for each in term.coefficients()]
        more += [self.system.occupancy] if self.system.occupancy else []
        return values.prepare(self._electronic.coefficients + self._bosonic.coefficients + more)

    def coordinates(self, y: Tensor, slots: range) -> Tensor:
        """(2, slots, ..., sites): a view of their real and imaginary parts."""
        return self._layout.coordinates(y, slots)

    def long_range_energy(self, term: LongRange, variables: Variables, values: Values) -> Tensor:
        sources = self.sources[term].of_variables(variables, values)
        if isinstance(term, PairTerm):
            return term.energy(sources, values)
        assert isinstance(term, CollectiveModes)
        coordinates = torch.stack([variables[each] for each in components(term.slots)])
        return term.energy(coordinates.unflatten(0, (2, -1)), sources, values)

    def _parts(self, local: Sum, kind: type, variables: Variables, values: Values) -> list[Tensor]:
        terms = [term for term in self.system.long_range if isinstance(term, kind)]
        return local.parts(variables, values) + [self.long_range_energy(term, variables, values) for term in terms]

    def parts(self, variables: Variables, values: Values) -> list[Tensor]:
        """All (..., items) pieces of H, without any extra energy."""
        electronic = self._parts(self._electronic, PairTerm, variables, values)
        return electronic + self._parts(self._bosonic, CollectiveModes, variables, values)

    def energies(self, y: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """(...,) each: the terms without a boson's coordinate, and those with one."""
        variables = self.variables(y)
        electronic = add_up(self._parts(self._electronic, PairTerm, variables, values), y)
        return electronic, add_up(self._parts(self._bosonic, CollectiveModes, variables, values), y)

    def electronic(self, y: Tensor, values: Values) -> Tensor:
        return add_up(self._parts(self._electronic, PairTerm, self.variables(y), values), y)

    def extra_energies(self, y: Tensor, time: float) -> list[Tensor]:
        """Per function of the user's, (members,)."""
        return [function(y.permute(1, 2, 0), time) for function in self.system.extra]

    def total(self, y: Tensor, values: Values, time: float = 0.0) -> Tensor:
        """(...,): H."""
        electronic, bosonic = self.energies(y, values)
        return electronic + bosonic + sum(self.extra_energies(y, time))

    def gradient(self, y: Tensor, values: Values, time: float = 0.0) -> Tensor:
        """dH/dy."""
        self.prepare(values)

        def energy(at: Tensor) -> Tensor:
            return any_order_sum(self.parts(self.variables(at), values) + self.extra_energies(at, time), at)

        return torch.func.grad(energy)(y)

    def slopes(self, y: Tensor, values: Values) -> dict[Component, Tensor]:
        """dH/d(variable), without any extra energy."""
        self.prepare(values)
        return torch.func.grad(lambda at: any_order_sum(self.parts(at, values), at[MOMENT, 0]))(self.variables(y))

    def fields(self, y: Tensor, values: Values) -> Tensor:
        """(members, sites, N, N): h of  i dc/dt = h c."""
        system, slopes = self.system, self.slopes(y, values)
        found = torch.zeros(*y.shape[1:], system.levels, system.levels, dtype=y.dtype.to_complex(), device=y.device)
        for moment in self.variables.moments:
            found = found + slopes[moment][..., None, None] * found.new_tensor(system.operators[moment.number])
        return found / self.berry_weights[:, None, None]

    @cached_property
    def berry_weights(self) -> Tensor:
        """(sites | 1,)."""
        weights = [self.system.berry_weight(sublattice) for sublattice in self.system.sublattices]
        weights = weights[:1] if len(set(weights)) == 1 else weights * self.system.lattice.cells
        return torch.tensor(weights, device=self.device, dtype=self.dtype)


def any_order_sum(parts: list[Tensor], like: Tensor) -> Tensor:
    """The order of this sum does not reach its gradient, so it is left to torch."""
    return torch.stack([part.sum() for part in parts or [0 * like]]).sum()
