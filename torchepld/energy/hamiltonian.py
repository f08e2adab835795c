"""The energy of a state, in torch. The torch engine differentiates it, independently of the generated kernels.

A state y has its components first: (params, ..., members, sites). H has three parts. The *electronic* terms hold no
boson's coordinate, the *bosonic* terms hold one, and the *extra* energies are the user's own functions.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .evaluation import EnergySum, SiteValues, VariableReader, Variables, add_up, components_of
from .flat_sum import FlatSum, is_small
from .long_range import CollectiveModes, LongRange, PairTerm
from .phonons.modes import components
from .polynomial import BOSONIC_ROLES, PRESENCE, Component, Energy, Role
from .sweep import Members
from .system import System
from .values import Values

CPU = torch.device("cpu")
Sum = EnergySum | FlatSum  # the two ways to evaluate local interactions


class Hamiltonian:
    """The energy of some members of a model, on a device.

    Args:
        system: The model.
        members: Those whose coefficients are used, in the order of the states' members axis.
        device: Where the states are.
        dtype: The states' type.
        few_calls: Whether to make larger temporaries in fewer torch calls, which suits small batches and `torch.func`.
    """

    def __init__(
        self,
        system: System,
        members: Members,
        device: torch.device = CPU,
        dtype: torch.dtype = torch.float64,
        few_calls: bool = False,
    ) -> None:
        self.system = system
        self.members = members
        self.device = device
        self.dtype = dtype
        self._few_calls = few_calls
        self._layout = system.layout
        used = components_of(interaction.polynomial for interaction in system.interactions)
        self.variables = VariableReader(system, used, device, dtype)
        self.sources = {term: SiteValues(system, term.sources, device, dtype) for term in system.long_range}
        self._sums: dict[Energy, Sum] = {}
        self._values = Values(members, device, dtype)

    def sum_of(self, energy: Energy) -> Sum:
        """What evaluates these interactions. It is made once."""
        if energy not in self._sums:
            lattice = self.system.lattice
            evaluator = FlatSum if self._few_calls and is_small(lattice, energy) else EnergySum
            self._sums[energy] = evaluator(lattice, energy, self.device, self.dtype)
        return self._sums[energy]

    def _sum_of_roles(self, *roles: Role) -> Sum:
        return self.sum_of(tuple(interaction for interaction in self.system.interactions if interaction.role in roles))

    @cached_property
    def _electronic(self) -> Sum:
        return self._sum_of_roles(Role.ELECTRONIC)

    @cached_property
    def _bosonic(self) -> Sum:
        return self._sum_of_roles(*BOSONIC_ROLES)

    def tables(self, times: np.ndarray) -> Values:
        """The coefficients at several times, for states (params, times, members, sites)."""
        return self._values.during(times)

    def values(self, time: float) -> Values:
        """The coefficients at one time."""
        return self.tables(np.array([time], float)).at(0)

    def prepare(self, values: Values) -> Values:
        """Work out all that the energy needs, as must be done before a `torch.func` transform."""
        others = [coefficient for term in self.system.long_range for coefficient in term.coefficients()]
        if self.system.occupancy:
            others.append(self.system.occupancy)
        return values.prepare(self._electronic.coefficients + self._bosonic.coefficients + others)

    def coordinates(self, y: Tensor, slots: range) -> Tensor:
        """(2, slots, ..., sites): a view of the real and imaginary parts of the bosons in these `slots`."""
        return self._layout.coordinates(y, slots)

    def long_range_energy(self, term: LongRange, variables: Variables, values: Values) -> Tensor:
        """(..., items): the pieces of one long-range term's energy."""
        sources = self.sources[term].of_variables(variables, values)
        if isinstance(term, PairTerm):
            return term.energy(sources, values)
        assert isinstance(term, CollectiveModes)
        coordinates = torch.stack([variables[component] for component in components(term.slots)])
        return term.energy(coordinates.unflatten(0, (2, -1)), sources, values)

    def _parts(self, local: Sum, long_range_kind: type, variables: Variables, values: Values) -> list[Tensor]:
        """The (..., items) pieces of some `local` interactions, and then of the long-range terms of one kind."""
        terms = [term for term in self.system.long_range if isinstance(term, long_range_kind)]
        return local.parts(variables, values) + [self.long_range_energy(term, variables, values) for term in terms]

    def _electronic_parts(self, variables: Variables, values: Values) -> list[Tensor]:
        return self._parts(self._electronic, PairTerm, variables, values)

    def _bosonic_parts(self, variables: Variables, values: Values) -> list[Tensor]:
        return self._parts(self._bosonic, CollectiveModes, variables, values)

    def parts(self, variables: Variables, values: Values) -> list[Tensor]:
        """All (..., items) pieces of H, without any extra energy."""
        return self._electronic_parts(variables, values) + self._bosonic_parts(variables, values)

    def energies(self, y: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """(..., members) each: the electronic energy and the bosonic energy."""
        variables = self.variables(y)
        electronic = add_up(self._electronic_parts(variables, values), y)
        bosonic = add_up(self._bosonic_parts(variables, values), y)
        return electronic, bosonic

    def electronic(self, y: Tensor, values: Values) -> Tensor:
        """(..., members): the electronic energy alone."""
        return add_up(self._electronic_parts(self.variables(y), values), y)

    def extra_energies(self, y: Tensor, time: float) -> list[Tensor]:
        """(members,) for each function of the user's. These take states as (members, sites, params)."""
        return [function(y.permute(1, 2, 0), time) for function in self.system.extra]

    def total(self, y: Tensor, values: Values, time: float = 0.0) -> Tensor:
        """(..., members): H. Only the extra energies read the `time`; all else has it from the `values`."""
        electronic, bosonic = self.energies(y, values)
        return electronic + bosonic + sum(self.extra_energies(y, time))

    def gradient(self, y: Tensor, values: Values, time: float = 0.0) -> Tensor:
        """dH/dy, of the shape of y."""
        self.prepare(values)

        # The members are independent, so the gradient of the sum over them holds that of each.
        def summed_energy(state: Tensor) -> Tensor:
            parts = self.parts(self.variables(state), values) + self.extra_energies(state, time)
            return any_order_sum(parts, state)

        return torch.func.grad(summed_energy)(y)

    def slopes(self, y: Tensor, values: Values) -> dict[Component, Tensor]:
        """dH/d(variable), (..., members, sites) for each, without any extra energy."""
        self.prepare(values)

        def summed_energy(variables: Variables) -> Tensor:
            return any_order_sum(self.parts(variables, values), variables[PRESENCE])

        return torch.func.grad(summed_energy)(self.variables(y))

    def fields(self, y: Tensor, values: Values) -> Tensor:
        """(members, sites, N, N): each site's mean-field Hamiltonian, the h of  i dc/dt = h c.

        By the chain rule, h is the sum over the moments of dH/d<O> O, divided by the site's Berry weight.
        """
        levels = self.system.levels
        slopes = self.slopes(y, values)
        mean_field = torch.zeros(*y.shape[1:], levels, levels, dtype=y.dtype.to_complex(), device=y.device)
        for moment in self.variables.moments:
            operator = mean_field.new_tensor(self.system.operators[moment.number])
            mean_field = mean_field + slopes[moment][..., None, None] * operator
        return mean_field / self.berry_weights[:, None, None]

    @cached_property
    def berry_weights(self) -> Tensor:
        """(sites | 1,): the weight in  i weight dc/dt = dH/dc*."""
        by_sublattice = [self.system.berry_weight(sublattice) for sublattice in self.system.sublattices]
        is_uniform = len(set(by_sublattice)) == 1
        weights = by_sublattice[:1] if is_uniform else by_sublattice * self.system.lattice.cells
        return torch.tensor(weights, device=self.device, dtype=self.dtype)


def any_order_sum(parts: list[Tensor], like: Tensor) -> Tensor:
    """The sum of all entries of all `parts`. Its order does not reach its gradient, so it is left to torch.

    Without parts it is a zero that can still be differentiated by `like`.
    """
    if not parts:
        parts = [0 * like]
    return torch.stack([part.sum() for part in parts]).sum()
