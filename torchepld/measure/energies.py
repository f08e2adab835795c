"""The energies of some states, and with them the two sums whose ratio is the electrons' temperature.

That is the configurational temperature, which the tables call spin_temperature. Integrating exp(-H / T) by parts over
the electrons' states, with the bosons held still, gives

    T = <|grad H|^2> / <laplacian H>

    |grad H|^2  = sum_i  <h^2> - <h>^2,                                   h = sum_x (dH/dm_x) O_x, traceless
    laplacian H = sum_i  -N <h> + sum_xy (d2H / dm_x dm_y) cov(O_x, O_y),  m_x = <O_x> on site i

The last sum, the *curvature*, is there only where H is not linear in one site's moments. No velocity and no bath
enters, so this temperature is an independent check that a run has reached the bath's.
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
from ..energy.evaluation import MAX_BATCH_CELLS, EnergySum, Variables, add_up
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
    """Its variables that change with the electrons' state, which a site's presence does not."""
    return [
        variable
        for variable in variables_of(polynomial)
        if variable.component.kind == MOMENT and variable.component != PRESENCE
    ]


def _covariance(system: System, a: Variable, b: Variable) -> Polynomial:
    """Re <AB> - <A><B> for two moments of one site, as a polynomial in that site's moments."""
    levels = system.sites[a.sublattice].dimension
    left = system.operators[a.component.number][:levels, :levels]
    right = system.operators[b.component.number][:levels, :levels]
    # Re <AB> is the expectation of (AB + BA) / 2. Moments are of traceless operators, so the trace stands apart.
    symmetrised = chop(left @ right + right @ left, np.abs(left).max() * np.abs(right).max()) / 2
    covariance: Polynomial = {
        (a._replace(component=PRESENCE),): np.trace(symmetrised).real / levels,
        tuple(sorted((a, b))): -1.0,
    }
    traceless_part = traceless(symmetrised)
    if traceless_part.any():
        covariance[(system.moment(traceless_part, a.sublattice, a.offset),)] = 1.0
    return add([covariance])


def _curvature(system: System, polynomial: Polynomial) -> Polynomial:
    """The sum of (d2 / dm_x dm_y) cov(O_x, O_y) over the pairs of moments that belong to one site."""
    multiplied_pairs = {pair for monomial in polynomial for pair in itertools.permutations(monomial, 2)}
    parts = []
    for a, b in itertools.product(_moments_of(polynomial), repeat=2):
        if (a, b) not in multiplied_pairs or a.sublattice != b.sublattice:
            continue
        # On a small periodic lattice, a bond may lead round to the site that it began at.
        if is_own_image(system.lattice, difference(a.offset, b.offset)):
            second_derivative = derivative(derivative(polynomial, a), b)
            if second_derivative:
                parts.append(multiply(second_derivative, _covariance(system, a, b)))
    return add(parts)


def _self_curvatures(system: System, term: PairTerm) -> Iterator[Interaction]:
    """The curvature of a long-range term, through which each site feels its own periodic images.

    For each pair of the site's sources, it is the field that the one makes on the other, times their covariance.
    """
    lattice = system.lattice
    source_count = len(term.sources)

    @functools.lru_cache(maxsize=len(system.sites))
    def self_field(members: Members, sublattice: int) -> Tensor:
        """(sources, sources, members): the field on a site from a unit source there."""
        values = Values(members, CPU, torch.float64, detached=True)
        fields = []
        for number in range(source_count):
            sources = torch.zeros(source_count, len(members.index), lattice.sites, dtype=torch.float64, device=CPU)
            sources[number, :, sublattice] = 1
            fields.append(term.field(sources, values)[..., sublattice])
        return torch.stack(fields)

    for sublattice, m, n in itertools.product(system.sublattices, range(source_count), range(source_count)):
        left = term.sources[m].get(sublattice, {})
        right = term.sources[n].get(sublattice, {})
        parts = []
        for a, b in itertools.product(_moments_of(left), _moments_of(right)):
            slopes = multiply(derivative(left, a), derivative(right, b))
            parts.append(multiply(slopes, _covariance(system, a, b)))

        # The defaults bind this round's values of the loop variables.
        def table(_: np.ndarray, members: Members, sublattice: int = sublattice, m: int = m, n: int = n) -> Tensor:
            return self_field(members, sublattice)[m, n].view(1, -1, 1)

        coefficient = Coefficient.product(Coefficient(table, per_place=False), system.occupancy)
        items = np.arange(sublattice, lattice.sites, len(system.sites)) if coefficient.per_place else None
        yield Interaction(term.key, Role.ELECTRONIC, coefficient, add(parts), items)


def curvatures(system: System) -> list[Interaction]:
    """The Laplacian's last sum, in the form of an energy, so that it can be evaluated as one."""
    interactions = [
        Interaction(term.key, term.role, term.coefficient, _curvature(system, term.polynomial), term.items)
        for term in system.interactions  # with field * source for each long-range term
    ]
    for long_range in system.long_range:
        if isinstance(long_range, PairTerm):
            interactions += _self_curvatures(system, long_range)
    return [interaction for interaction in interactions if interaction.polynomial]


class Energies:
    """Evaluates the parts of H and the sums of the spin temperature, for states (params, ..., members, sites).

    Attributes:
        components: Those that the variables which it is given must include.
    """

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian = hamiltonian
        system = hamiltonian.system
        device = hamiltonian.device
        dtype = hamiltonian.dtype

        # The local terms in groups, each with whether it holds a boson's coordinate. One group's graph is freed before
        # the next one's is built, which bounds the memory that many bonds take.
        self.sums: list[tuple[bool, Sum]] = []
        terms_at_once = max(1, MAX_BATCH_CELLS // system.lattice.cells)
        for is_bosonic in (False, True):
            terms = tuple(term for term in system.energy if (term.role != Role.ELECTRONIC) == is_bosonic)
            for first in range(0, len(terms), terms_at_once):
                self.sums.append((is_bosonic, hamiltonian.sum_of(terms[first : first + terms_at_once])))
        self.curvature = EnergySum(system.lattice, curvatures(system), device, dtype)
        self.moments = hamiltonian.variables.moments
        self.components = {*self.moments, *self.curvature.components}

        # h c = sum_x (dH/dm_x) O_x c is bilinear in dH/dm and c.
        amplitude_count = system.layout.amplitude_count
        forms = np.zeros((amplitude_count, len(self.moments), amplitude_count))
        for number, moment in enumerate(self.moments):
            forms[:, number] = real_matrix(system.operators[moment.number])
        self.apply_field = Bilinear(forms, device, dtype)

        levels = [site.dimension for site in system.sites]
        levels = levels[:1] if len(set(levels)) == 1 else levels * system.lattice.cells
        self.levels = torch.tensor(levels, device=device, dtype=dtype)  # (sites | 1,): N

    def _parts(self, variables: Variables, values: Values) -> Iterator[tuple[bool, Tensor]]:
        """The (..., items) pieces of H, each with whether it holds a boson's coordinate."""
        for is_bosonic, group in self.sums:
            for part in group.parts(variables, values):
                yield is_bosonic, part
        for term in self.hamiltonian.system.long_range:
            is_bosonic = not isinstance(term, PairTerm)
            yield is_bosonic, self.hamiltonian.long_range_energy(term, variables, values)

    def __call__(self, y: Tensor, variables: Variables, values: Values, with_temperature: bool) -> list[Tensor]:
        """Four sums over the sites of the states `y`, whose `variables` and coefficients' `values` are given.

        Returns:
            (..., members) each: the terms without a boson's coordinate, those with one, |grad H|^2, and the Laplacian.
            The last two are 0 unless `with_temperature`.
        """
        zero = y.new_zeros(y.shape[1:-1])
        electronic = zero
        bosonic = zero
        # Autograd gives dH/dm if the moments are the leaves of its graph.
        leaves = {}
        if with_temperature:
            leaves = {moment: variables[moment].detach().requires_grad_() for moment in self.moments}
        slopes = y.new_zeros(len(leaves), *y.shape[1:])  # (moments, ..., members, sites): dH/dm
        with torch.set_grad_enabled(bool(leaves)):
            for is_bosonic, part in self._parts({**variables, **leaves}, values):
                if is_bosonic:
                    bosonic = bosonic + sum_last(part.detach())
                else:
                    electronic = electronic + sum_last(part.detach())
                if part.requires_grad:
                    _add_gradients(slopes, part, list(leaves.values()))
        if not leaves:
            return [electronic, bosonic, zero, zero]

        c = y[self.hamiltonian.system.layout.amplitudes]  # (2N, ..., members, sites)
        h_c = self.apply_field(slopes, c)
        mean_h = sum_first(h_c * c)
        # <h^2> - <h>^2 would lose a cold state's digits. It is also the squared length of (h - <h>) c, which does not.
        tangent = h_c.sub_(mean_h * c)
        curvature = add_up(self.curvature.parts({**variables, **self._fields(y, variables, values)}, values), y)
        gradient_squared = sum_last(sum_first(tangent.mul_(tangent)))
        laplacian = curvature - sum_last(self.levels * mean_h)
        return [electronic, bosonic, gradient_squared, laplacian]

    def _fields(self, y: Tensor, variables: Variables, values: Values) -> Variables:
        """The fields that the curvature holds: those of long-range terms whose sources are not linear in moments."""
        fields: dict[Component, Tensor] = {}
        for term in self.hamiltonian.system.long_range:
            components = [Component(FIELD, number) for number in term.fields]
            if self.curvature.components.isdisjoint(components):
                continue
            if isinstance(term, CollectiveModes):
                fields |= zip(components, term.field(self.hamiltonian.coordinates(y, term.slots), values))
            elif isinstance(term, PairTerm):
                sources = self.hamiltonian.sources[term]
                fields |= zip(components, term.field(sources.of_variables(variables, values), values))
        return fields


def _add_gradients(totals: Tensor, part: Tensor, leaves: list[Tensor]) -> None:
    """Add to each row of `totals` the gradient of the sum of `part` with respect to one of the `leaves`."""
    ones = part.new_ones(()).expand_as(part)
    gradients = torch.autograd.grad(part, leaves, ones, allow_unused=True)
    for total, gradient in zip(totals, gradients):
        if gradient is not None:
            total += gradient
