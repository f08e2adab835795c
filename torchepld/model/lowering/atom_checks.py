"""What the finished polynomial says about the atoms: how stiff they are, and whether their reference is sound."""

import functools
from collections import defaultdict
from typing import Any

import numpy as np
import torch

from ...crystal.grid import shifted_cells
from ...energy.bounds import by_coordinates, largest_value
from ...energy.coefficient import Coefficient, probe_times
from ...energy.effective import terms_with
from ...energy.phonons.atoms import Atoms
from ...energy.phonons.harmonic import Spring
from ...energy.polynomial import PRESENCE, Interaction, Monomial, difference, without
from ...energy.sweep import Members
from ...energy.system import System
from ...errors import warn

MOST_POINTS, ROUNDING = 8, 1e-9


def typical_curvature(system: System, atoms: Atoms, springs: list[Spring]) -> Coefficient:
    """The mean of d2H/du2 over the components that have any. Where none has, that of the frequency 1."""
    weights: dict[Coefficient, np.ndarray] = defaultdict(lambda: np.zeros(len(atoms.numbers)))
    for spring in springs:
        weights[spring.coefficient] += spring.matrix.diagonal() * (spring.left == spring.right)
    for each in terms_with(system, atoms):
        for coordinates, polynomial in by_coordinates(each.polynomial).items():
            is_square = len(coordinates) == 2 and coordinates[0] == coordinates[1]
            if is_square and (number := atoms.number_of(coordinates[0])) is not None:
                weights[each.coefficient][number] += 2 * largest_value(system, polynomial)
    count = max(1, int(np.count_nonzero(sum(map(np.abs, weights.values())))))

    def table(_: np.ndarray, members: Members) -> torch.Tensor:
        def largest(coefficient: Coefficient) -> torch.Tensor:
            return coefficient.initial(members).detach().abs().amax(1)

        total = torch.as_tensor(sum(largest(each) * float(np.abs(x).sum()) for each, x in weights.items())) / count
        return torch.where(total > 0, total, largest(atoms.mass)).view(1, -1, 1)

    return Coefficient(table, per_member=any(each.per_member for each in (*weights, atoms.mass)), per_place=False)


def _some_members(system: System) -> Members:
    sweep = system.sweep
    points = np.unique(np.linspace(0, sweep.points - 1, MOST_POINTS).round().astype(int))
    return sweep.select(points * sweep.ensembles)


def _by_cell(each: Interaction, members: Members) -> np.ndarray:
    """(members | 1, cells | 1). A drive counts with its largest size over some times."""
    times = probe_times(100)[::8] if each.coefficient.timed else np.zeros(1)
    table = each.coefficient.table(times, members).detach().numpy()
    values = np.abs(table).max(0) if each.coefficient.timed else table[0]
    return values if each.items is None or values.shape[1] == 1 else values[:, each.items]


def _net_forces(system: System, atoms: Atoms, axis: int) -> tuple[bool, list[str]]:
    """Whether a term pins the crystal along the axis; and the keys of those that pull on it as a whole."""
    members, lattice = _some_members(system), system.lattice
    net: dict[Any, Any] = defaultdict(float)
    gross: dict[Any, Any] = defaultdict(float)
    keys: dict[Any, list[str]] = defaultdict(list)
    for each in terms_with(system, atoms):
        strength = _by_cell(each, members)
        varies = np.ptp(strength, axis=1).any()
        strength = np.abs(strength).max(1) if varies else strength[:, 0]
        for monomial, factor in each.polynomial.items():
            for place, variable in enumerate(monomial):
                if (number := atoms.number_of(variable)) is not None and number % len(atoms.axes) == axis:
                    rest = tuple(v for v in without(monomial, place) if v.component != PRESENCE)
                    # Only terms that are the same in every cell can cancel one another.
                    name = (each, rest) if varies else (None, _from_first_cell(rest, lattice.dimensions))
                    net[name], gross[name] = net[name] + strength * factor, gross[name] + np.abs(strength * factor)
                    keys[name].append(each.key)
    left = [name for name in net if (np.abs(net[name]) > ROUNDING * gross[name]).any()]
    pinned = any(atoms.number_of(variable) is not None for _, rest in left for variable in rest)
    return pinned, list(dict.fromkeys(key for name in left for key in keys[name]))


def _from_first_cell(monomial: Monomial, dimensions: int) -> Monomial:
    origin = min((variable.offset for variable in monomial), default=(0,) * dimensions)
    return tuple(variable._replace(offset=difference(variable.offset, origin)) for variable in monomial)


def free_axes(system: System, atoms: Atoms, springs: list[Spring]) -> tuple[int, ...]:
    """Those along which nothing changes when all atoms shift alike. Warns if only couplings do."""
    found, count, warned = [], len(atoms.axes), False
    for place, axis in enumerate(atoms.axes):
        pinned, keys = _net_forces(system, atoms, place)
        if springs:
            rows = np.array([spring.matrix[:, place::count].sum(1) for spring in springs])
            pinned |= np.abs(rows.sum(0)).max() > ROUNDING * max(np.abs(spring.matrix).max() for spring in springs)
        if keys and not pinned and not warned:
            warned, effect = True, "it will drift away" if atoms.is_local else "that part is ignored"
            warn(
                f"{keys[0]} changes when the whole crystal shifts along {'xyz'[axis]}, and nothing pins the crystal, "
                f"so {effect}. Couple to differences (stretch, a strain, u_j - u_i), or add an on-site spring."
            )
        found += [axis] * (not pinned and not keys)
    return tuple(found)


def warn_of_static_force(system: System, atoms: Atoms) -> None:
    """If at u = 0 some atom feels a constant force that no state of the electrons could balance."""
    members, lattice = _some_members(system), system.lattice
    cells_at = functools.cache(functools.partial(shifted_cells, lattice))
    shape = len(members.index), lattice.cells
    steady: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(shape))
    slack: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(shape))
    keys: dict[int, str] = {}
    for each in (each for each in terms_with(system, atoms) if not each.coefficient.timed):
        strength = np.broadcast_to(_by_cell(each, members), shape)
        for monomial, factor in each.polynomial.items():
            moving = [variable for variable in monomial if variable.is_coordinate]
            if len(moving) != 1 or (number := atoms.number_of(first := moving[0])) is None:
                continue
            inside = np.logical_and.reduce([cells_at(variable.offset) >= 0 for variable in monomial])
            moments = tuple(v for v in monomial if not v.is_coordinate and v.component != PRESENCE)
            where, force = cells_at(first.offset)[inside], strength[:, inside] * factor
            slack[number][:, where] += np.abs(force) * (largest_value(system, {moments: 1}) if moments else ROUNDING)
            if not moments:
                steady[number][:, where] -= force
                keys.setdefault(number, each.key)
    for number, force in steady.items():
        if (excess := np.abs(force) - slack[number]).max() > 0:
            atom, place = divmod(number, len(atoms.axes))
            return warn(
                f"{keys[number]}: at u = 0 {lattice.crystal.labels[atom] or f'atom {atom}'} feels a static force of "
                f"{force.flat[excess.argmax()]:.3g} along {'xyz'[atoms.axes[place]]}, so the given structure is not at "
                "rest and will relax. Subtract the constant if the structure is a relaxed one."
            )
