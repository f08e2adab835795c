"""The energies of some states, and with them the two sums whose ratio is the electrons' temperature.

Integrating exp(-H / T) by parts over the electrons' states, with the bosons held still, gives

    T = <|grad H|^2> / <laplacian H>

    |grad H|^2  = sum_i  <h^2> - <h>^2,                                   h = sum_x (dH/dm_x) O_x, traceless
    laplacian H = sum_i  -N <h> + sum_xy (d2H / dm_x dm_y) cov(O_x, O_y),  m_x = <O_x> on site i

The last sum is there only where H is not linear in one site's moments. No velocity and no bath enters.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..algebra.operators import chop, real_matrix, traceless
from ..algebra.ordered import Bilinear, sum_first, sum_last
from ..energy.coefficient import Coefficient
from ..energy.colouring import is_own_image
from ..energy.evaluation import CELLS_AT_ONCE, EnergySum, Variables, add_up
from ..energy.hamiltonian import CPU, Hamiltonian, Sum
from ..energy.long_range import CollectiveModes, PairTerm
from ..energy.polynomial import (
    FIELD,
    MOMENT,
    PRESENCE,
    Component,
    Interaction,
    Polynomial,
    Role,
    Variable,
    add,
    derivative,
    difference,
    multiply,
    variables_of,
)
from ..energy.sweep import Members
from ..energy.system import System
from ..energy.values import Values


def _moments_of(polynomial: Polynomial) -> list[Variable]:
    return [each for each in variables_of(polynomial) if each.component.kind == MOMENT and each.component != PRESENCE]


def _covariance(system: System, a: Variable, b: Variable) -> Polynomial:
    """Re <AB> - <A><B> for two moments of one site."""
    levels = system.sites[a.sublattice].dimension
    left, right = (system.operators[each.component.number][:levels, :levels] for each in (a, b))
    product = chop(left @ right + right @ left, np.abs(left).max() * np.abs(right).max()) / 2
    found = {(a._replace(component=PRESENCE),): np.trace(product).real / levels, tuple(sorted((a, b))): -1.0}
    if (rest := traceless(product)).any():
        found[(system.moment(rest, a.sublattice, a.offset),)] = 1.0
    return add([found])


def _curvature(system: System, polynomial: Polynomial) -> Polynomial:
    """The sum of (d2 / dm_x dm_y) cov(O_x, O_y) over the pairs of moments that belong to one site."""
    parts, together = [], {pair for monomial in polynomial for pair in itertools.permutations(monomial, 2)}
    for a, b in itertools.product(_moments_of(polynomial), repeat=2):
        on_one_sublattice = (a, b) in together and a.sublattice == b.sublattice
        if on_one_sublattice and is_own_image(system.lattice, difference(a.offset, b.offset)):
            second = derivative(derivative(polynomial, a), b)
            parts.append(multiply(second, _covariance(system, a, b)) if second else {})
    return add(parts)


def _self_curvatures(system: System, term: PairTerm) -> Iterator[Interaction]:
    """The same for a long-range term, through which each site feels its own images."""
    count, lattice = len(term.sources), system.lattice

    @functools.lru_cache(maxsize=len(system.sites))
    def own_field(members: Members, sublattice: int) -> Tensor:
        """(sources, sources, members): the field on a site from a unit source there."""
        values, found = Values(members, CPU, torch.float64, detached=True), []
        for number in range(count):
            sources = torch.zeros(count, len(members.index), lattice.sites, dtype=torch.float64, device=CPU)
            sources[number, :, sublattice] = 1
            found.append(term.field(sources, values)[..., sublattice])
        return torch.stack(found)

    for sublattice, m, n in itertools.product(system.sublattices, range(count), range(count)):
        left, right = (term.sources[number].get(sublattice, {}) for number in (m, n))
        polynomial = add(
            multiply(multiply(derivative(left, a), derivative(right, b)), _covariance(system, a, b))
            for a, b in itertools.product(_moments_of(left), _moments_of(right))
        )

        def table(_: np.ndarray, members: Members, sublattice: int = sublattice, m: int = m, n: int = n) -> Tensor:
            return own_field(members, sublattice)[m, n].view(1, -1, 1)

        coefficient = Coefficient.product(Coefficient(table, per_place=False), system.occupancy)
        items = np.arange(sublattice, lattice.sites, len(system.sites)) if coefficient.per_place else None
        yield Interaction(term.key, Role.ELECTRONIC, coefficient, polynomial, items)


def curvatures(system: System) -> list[Interaction]:
    """The Laplacian's last sum, in the form of an energy."""
    found = [
        Interaction(each.key, each.role, each.coefficient, _curvature(system, each.polynomial), each.items)
        for each in system.interactions  # with field * source for each long-range term
    ]
    for term in system.long_range:
        found += _self_curvatures(system, term) if isinstance(term, PairTerm) else []
    return [each for each in found if each.polynomial]


class Energies:
    """Sums (..., members) for states (params, ..., members, sites), whose variables must include `components`."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian, system = hamiltonian, hamiltonian.system
        device, dtype = hamiltonian.device, hamiltonian.dtype
        # Each sum's graph is freed before the next one's is built, which bounds the memory that many bonds take.
        self.sums: list[tuple[bool, Sum]] = []
        at_once = max(1, CELLS_AT_ONCE // system.lattice.cells)
        for bosonic in (False, True):
            terms = tuple(each for each in system.energy if (each.role != Role.ELECTRONIC) == bosonic)
            for first in range(0, len(terms), at_once):
                self.sums.append((bosonic, hamiltonian.sum_of(terms[first : first + at_once])))
        self.curvature = EnergySum(system.lattice, curvatures(system), device, dtype)
        self.moments = hamiltonian.variables.moments
        self.components = {*self.moments, *self.curvature.components}
        forms = np.zeros((system.layout.amplitude_count, len(self.moments), system.layout.amplitude_count))
        for n, moment in enumerate(self.moments):
            forms[:, n] = real_matrix(system.operators[moment.number])
        self.apply_field = Bilinear(forms, device, dtype)  # from dH/dm and c to h c
        levels = [site.dimension for site in system.sites]
        levels = levels[:1] if len(set(levels)) == 1 else levels * system.lattice.cells
        self.levels = torch.tensor(levels, device=device, dtype=dtype)

    def _parts(self, variables: Variables, values: Values) -> Iterator[tuple[bool, Tensor]]:
        """The (..., items) pieces of H, each with whether it holds a boson's coordinate."""
        for bosonic, local in self.sums:
            for part in local.parts(variables, values):
                yield bosonic, part
        for term in self.hamiltonian.system.long_range:
            yield not isinstance(term, PairTerm), self.hamiltonian.long_range_energy(term, variables, values)

    def __call__(self, y: Tensor, variables: Variables, values: Values, with_temperature: bool) -> list[Tensor]:
        """The terms without a boson's coordinate, those with one, |grad H|^2, and the Laplacian."""
        zero = y.new_zeros(y.shape[1:-1])
        totals = [zero, zero]
        leaves = {each: variables[each].detach().requires_grad_() for each in self.moments if with_temperature}
        slopes = y.new_zeros(len(leaves), *y.shape[1:])
        with torch.set_grad_enabled(bool(leaves)):
            for bosonic, part in self._parts({**variables, **leaves}, values):
                totals[bosonic] = totals[bosonic] + sum_last(part.detach())
                if part.requires_grad:
                    ones = part.new_ones(()).expand_as(part)
                    found = torch.autograd.grad(part, list(leaves.values()), ones, allow_unused=True)
                    for total, slope in zip(slopes, found):
                        if slope is not None:
                            total += slope
        if not leaves:
            return [*totals, zero, zero]
        amplitudes = y[self.hamiltonian.system.layout.amplitudes]
        pushed = self.apply_field(slopes, amplitudes)
        mean = sum_first(pushed * amplitudes)
        across = pushed.sub_(mean * amplitudes)  # <h^2> - <h>^2 would lose a cold state's digits
        curvature = add_up(self.curvature.parts({**variables, **self._fields(y, variables, values)}, values), y)
        return [*totals, sum_last(sum_first(across.mul_(across))), curvature - sum_last(self.levels * mean)]

    def _fields(self, y: Tensor, variables: Variables, values: Values) -> Variables:
        """Those of the long-range terms whose sources are not linear in the moments."""
        found: dict[Component, Tensor] = {}
        for term in self.hamiltonian.system.long_range:
            fields = [Component(FIELD, number) for number in term.fields]
            if self.curvature.components.isdisjoint(fields):
                continue
            if isinstance(term, CollectiveModes):
                found |= zip(fields, term.field(self.hamiltonian.coordinates(y, term.slots), values))
            elif isinstance(term, PairTerm):
                found |= zip(fields, term.field(self.hamiltonian.sources[term].of_variables(variables, values), values))
        return found
