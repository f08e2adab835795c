"""The local energy of one magnetic cell within the endless crystal, and its first two derivatives.

A term that leaves the cell ends in a copy of it. A *node* is a site of the cell or of such a copy, and the energy is a
sum of products of the nodes' components. The variables `z` are (..., nodes, components).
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


class _Products(NamedTuple):
    """The monomials of one degree, each in every cell."""

    nodes: Tensor  # (products, degree)
    components: Tensor  # (products, degree)
    factors: Tensor  # (products,)
    strengths: Tensor  # (products,): its place among the interactions' coefficients by cell


class Curvatures(NamedTuple):
    """The second derivatives between the components of two nodes, for each ordered pair that has any."""

    first: Tensor  # (pairs,) nodes
    second: Tensor
    blocks: Tensor  # (pairs, components, components)


class Unwrapped:
    """`sites` (nodes,) and `shifts` (nodes, d), in chemical cells, place the nodes. The cell's own come first."""

    def __init__(self, system: System) -> None:
        self.system, lattice = system, system.lattice
        used = {each.component for term in system.interactions for monomial in term.polynomial for each in monomial}
        used |= {Component(kind, slot) for kind in (REAL, IMAG) for slot in range(system.modes)}
        self.components = sorted(used | {PRESENCE})
        self._nodes = {(site, system.origin): site for site in range(lattice.sites)}
        self._nodes_at = functools.cache(self._find_nodes)
        by_degree: dict[int, list[_Products]] = defaultdict(list)
        for number, interaction in enumerate(system.interactions):
            for degree, products in self._products_of(number, interaction).items():
                by_degree[degree].append(products)
        self._products = [_Products(*map(torch.cat, zip(*parts))) for parts in by_degree.values()]
        self.sites = np.array([site for site, _ in self._nodes])
        self.shifts = np.array([shift for _, shift in self._nodes])

    def _find_nodes(self, sublattice: int, offset: Offset) -> list[int]:
        """By cell; -1 beyond an open edge."""
        lattice, nodes = self.system.lattice, []
        shifts = supercell_shift(lattice, cell_coordinates(lattice) + offset) @ lattice.supercell
        for cell, shift in zip(shifted_cells(lattice, offset).tolist(), shifts.tolist()):
            node = (cell * len(lattice.basis) + sublattice, tuple(shift))
            nodes.append(-1 if cell < 0 else self._nodes.setdefault(node, len(self._nodes)))
        return nodes

    def _products_of(self, number: int, interaction: Interaction) -> dict[int, _Products]:
        cells, place = self.system.lattice.cells, {each: n for n, each in enumerate(self.components)}
        found = {}
        for degree, group in itertools.groupby(sorted(interaction.polynomial, key=len), len):
            monomials = list(group)
            shape = (len(monomials), degree, cells)
            nodes = np.array([self._nodes_at(*each.site) for monomial in monomials for each in monomial], int)
            components = np.array([place[each.component] for monomial in monomials for each in monomial], int)
            nodes = nodes.reshape(shape).transpose(0, 2, 1)
            monomial, cell = np.nonzero((nodes >= 0).all(2))
            factors = np.array([interaction.polynomial[each] for each in monomials], float)
            columns = nodes[monomial, cell], components.reshape(shape[:2])[monomial], factors[monomial]
            found[degree] = _Products(*map(torch.tensor, (*columns, number * cells + cell)))
        return found

    def strengths(self, values: Values) -> list[Tensor]:
        """Each product's factor times its coefficient, for one member. The methods below take these."""
        by_cell = []
        for each in self.system.interactions:
            row = values[each.coefficient][0]
            row = row[each.items] if each.items is not None and len(row) > 1 else row
            by_cell.append(row.expand(self.system.lattice.cells))
        return [part.factors * torch.cat(by_cell)[part.strengths] for part in self._products]

    def energy(self, z: Tensor, strengths: list[Tensor]) -> Tensor:
        """(...,), of the whole cell."""
        total = 0 * z[..., 0, 0]
        for part, strength in zip(self._products, strengths):
            factors = z[..., part.nodes, part.components].unbind(-1)
            total = total + functools.reduce(torch.mul, factors, strength).sum(-1)
        return total

    def slopes(self, z: Tensor, strengths: list[Tensor]) -> Tensor:
        """(nodes, components)."""
        found = torch.zeros_like(z)
        for part, strength in zip(self._products, strengths):
            for a in range(part.nodes.shape[1]):
                place = part.nodes[:, a], part.components[:, a]
                found = found.index_put(place, _without(z, part, strength, {a}), accumulate=True)
        return found

    def curvatures(self, z: Tensor, strengths: list[Tensor]) -> Curvatures:
        none, count = torch.zeros(0, dtype=torch.int64), len(self.sites)
        entries = [(none, none, none, z.new_zeros(0))]
        for part, strength in zip(self._products, strengths):
            for a, b in itertools.permutations(range(part.nodes.shape[1]), 2):
                pair = part.nodes[:, a] * count + part.nodes[:, b]
                entries.append(
                    (pair, part.components[:, a], part.components[:, b], _without(z, part, strength, {a, b}))
                )
        pair, row, column, value = map(torch.cat, zip(*entries))
        pairs, number = pair.unique(return_inverse=True)
        blocks = z.new_zeros(len(pairs), z.shape[1], z.shape[1]).index_put(
            (number, row, column), value, accumulate=True
        )
        return Curvatures(pairs // count, pairs % count, blocks)


def _without(z: Tensor, part: _Products, strength: Tensor, left_out: set[int]) -> Tensor:
    kept = [z[part.nodes[:, n], part.components[:, n]] for n in range(part.nodes.shape[1]) if n not in left_out]
    return functools.reduce(torch.mul, kept, strength)
