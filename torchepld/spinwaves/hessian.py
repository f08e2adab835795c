"""The local energy of one magnetic cell within the endless crystal, and its first two derivatives.

A run wraps a bond that leaves the lattice round to the other side. A wave that does not fit the cell cannot be treated
so, since it has another phase in each copy of the cell. Here the bond is *unwrapped*: it ends in a copy. A *node* is a
site of the cell, or of a copy that some term reaches. On a chain whose cell is one site, a bond between neighbours has
two nodes: that site, and the same site shifted by 1.

The variables are z (..., nodes, components), where a *component* is a moment <O>, a part of a boson's coordinate, or a
long-range field. The energy per cell is a sum of *products*, one for each monomial in each chemical cell:

    E = sum over products of  strength * z[node_1, component_1] * ... * z[node_k, component_k].

The product rule gives its derivatives exactly: leave out one factor for the gradient, and two for the Hessian. A power
is a repeated factor, and needs no special case. Products of one degree k share their tensors, so the work in Python
does not grow with the cell. `linearisation.py` goes on from the derivatives by z to those by small displacements.
"""

import functools
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..crystal.grid import cell_coordinates, shifted_cells, supercell_shift
from ..energy.polynomial import IMAG, PRESENCE, REAL, Component, Interaction, Offset
from ..energy.system import System
from ..energy.values import Values

NO_NODE = -1  # stands for a site beyond an open edge


class _Products(NamedTuple):
    """The monomials of one degree, each in every chemical cell."""

    nodes: Tensor  # (products, degree): the node of each factor
    components: Tensor  # (products, degree): and its component
    prefactors: Tensor  # (products,): the monomial's number in its polynomial
    coefficient_index: Tensor  # (products,): its place in the flattened table (interactions, cells) of coefficients


class Curvatures(NamedTuple):
    """The sparse Hessian by z: a block for each ordered pair of nodes that share a product."""

    first: Tensor  # (pairs,): the node of the rows
    second: Tensor  # (pairs,): the node of the columns, which may be the same
    blocks: Tensor  # (pairs, components, components)


class UnwrappedCell:
    """The energy of a magnetic cell, as a polynomial in the components of its nodes.

    Attributes:
        system: The model on its magnetic cell.
        components: What stands along the last axis of z.
        sites: (nodes,), the site of which each node is a copy. The cell's own sites come first, in their order.
        shifts: (nodes, d), the translation of each node's copy of the cell, in chemical cells.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.components = _used_components(system)

        # From (site, shift) to the node's number. Further nodes are added as the interactions reach them.
        self._node_numbers = {(site, system.origin): site for site in range(system.lattice.sites)}
        self._nodes_at = functools.cache(self._find_nodes)
        by_degree: dict[int, list[_Products]] = defaultdict(list)
        for number, interaction in enumerate(system.interactions):
            for degree, products in self._products_of(number, interaction).items():
                by_degree[degree].append(products)
        self._products = [_concatenated(parts) for parts in by_degree.values()]

        self.sites = np.array([site for site, _ in self._node_numbers])
        self.shifts = np.array([shift for _, shift in self._node_numbers])

    def _find_nodes(self, sublattice: int, offset: Offset) -> list[int]:
        """For each chemical cell, the node of `sublattice` at `offset` from it. Nodes that are new get a number."""
        lattice = self.system.lattice
        shifts = supercell_shift(lattice, cell_coordinates(lattice) + offset) @ lattice.supercell
        nodes = []
        for cell, shift in zip(shifted_cells(lattice, offset).tolist(), shifts.tolist()):
            if cell < 0:
                nodes.append(NO_NODE)
                continue
            site = cell * len(lattice.basis) + sublattice
            nodes.append(self._node_numbers.setdefault((site, tuple(shift)), len(self._node_numbers)))
        return nodes

    def _products_of(self, number: int, interaction: Interaction) -> dict[int, _Products]:
        """The products of the system's interaction of that `number`, by their degree."""
        cells = self.system.lattice.cells
        component_index = {component: index for index, component in enumerate(self.components)}
        by_degree = {}
        for degree, group in itertools.groupby(sorted(interaction.polynomial, key=len), len):
            monomials = list(group)
            variables = [variable for monomial in monomials for variable in monomial]
            nodes = np.array([self._nodes_at(*variable.site) for variable in variables], int)
            nodes = nodes.reshape(len(monomials), degree, cells).transpose(0, 2, 1)  # (monomials, cells, degree)
            components = np.array([component_index[variable.component] for variable in variables], int)
            components = components.reshape(len(monomials), degree)
            prefactors = np.array([interaction.polynomial[monomial] for monomial in monomials], float)

            # A variable reads 0 beyond an open edge, so a product that reaches there is left out.
            monomial_index, cell_index = np.nonzero((nodes != NO_NODE).all(2))
            by_degree[degree] = _Products(
                nodes=torch.tensor(nodes[monomial_index, cell_index]),
                components=torch.tensor(components[monomial_index]),
                prefactors=torch.tensor(prefactors[monomial_index]),
                coefficient_index=torch.tensor(number * cells + cell_index),
            )
        return by_degree

    def strengths(self, values: Values) -> list[Tensor]:
        """For each degree, (products,): prefactor times coefficient, for one member. The methods below take these."""
        coefficients = []
        for interaction in self.system.interactions:
            by_cell = values[interaction.coefficient][0]
            if interaction.items is not None and len(by_cell) > 1:
                by_cell = by_cell[interaction.items]
            coefficients.append(by_cell.expand(self.system.lattice.cells))
        return [
            products.prefactors * torch.cat(coefficients)[products.coefficient_index] for products in self._products
        ]

    def energy(self, z: Tensor, strengths: list[Tensor]) -> Tensor:
        """(...,): the energy of the whole cell, from z (..., nodes, components)."""
        total = 0 * z[..., 0, 0]  # tied to z, so that a model without terms can be differentiated too
        for products, strength in zip(self._products, strengths):
            factors = z[..., products.nodes, products.components].unbind(-1)
            total = total + functools.reduce(torch.mul, factors, strength).sum(-1)
        return total

    def gradient(self, z: Tensor, strengths: list[Tensor]) -> Tensor:
        """(nodes, components): dE/dz, at z (nodes, components)."""
        gradient = torch.zeros_like(z)
        for products, strength in zip(self._products, strengths):
            degree = products.nodes.shape[1]
            for factor in range(degree):
                variable = (products.nodes[:, factor], products.components[:, factor])
                derivative = _product_without(z, products, strength, {factor})
                gradient = gradient.index_put(variable, derivative, accumulate=True)
        return gradient

    def curvatures(self, z: Tensor, strengths: list[Tensor]) -> Curvatures:
        """d2E/dz dz, at z (nodes, components)."""
        node_count = len(self.sites)
        # Entries are (pair of nodes, row, column, value). The empty one serves an energy that is linear in z.
        no_index = torch.zeros(0, dtype=torch.int64)
        entries = [(no_index, no_index, no_index, z.new_zeros(0))]
        for products, strength in zip(self._products, strengths):
            degree = products.nodes.shape[1]
            for first, second in itertools.permutations(range(degree), 2):
                pair_code = products.nodes[:, first] * node_count + products.nodes[:, second]
                derivative = _product_without(z, products, strength, {first, second})
                entries.append((pair_code, products.components[:, first], products.components[:, second], derivative))
        pair_codes, rows, columns, derivatives = map(torch.cat, zip(*entries))

        # Entries of the same pair of nodes add up in one block.
        pairs, block_index = pair_codes.unique(return_inverse=True)
        blocks = z.new_zeros(len(pairs), z.shape[1], z.shape[1])
        blocks = blocks.index_put((block_index, rows, columns), derivatives, accumulate=True)
        return Curvatures(pairs // node_count, pairs % node_count, blocks)


def _used_components(system: System) -> list[Component]:
    """Those that the energy reads, and in any case the presence and all bosons' coordinates."""
    used = {PRESENCE}
    for interaction in system.interactions:
        for monomial in interaction.polynomial:
            used.update(variable.component for variable in monomial)
    for slot in range(system.modes):
        used.update((Component(REAL, slot), Component(IMAG, slot)))
    return sorted(used)


def _concatenated(parts: list[_Products]) -> _Products:
    """Products of one degree, joined field by field."""
    return _Products(*(torch.cat(field) for field in zip(*parts)))


def _product_without(z: Tensor, products: _Products, strength: Tensor, left_out: set[int]) -> Tensor:
    """(products,): the value of each product without the factors at the positions `left_out`."""
    kept = [factor for factor in range(products.nodes.shape[1]) if factor not in left_out]
    factors = [z[products.nodes[:, factor], products.components[:, factor]] for factor in kept]
    return functools.reduce(torch.mul, factors, strength)
