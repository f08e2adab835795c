"""[vibrations]: every atom of the crystal gets a displacement and a momentum."""

import functools
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch

from ...algebra.formula import CONSTANTS, Misuse
from ...crystal.cell import in_space
from ...crystal.lattice import Lattice, atoms_matching
from ...energy.coefficient import Coefficient
from ...energy.phonons.atoms import Atoms, ByAtom, LocalAtoms, find_atoms
from ...energy.phonons.harmonic import given_springs, take_springs
from ...energy.phonons.normal_modes import NormalModes
from ...energy.polynomial import IMAG, Interaction, Polynomial, Role, add, scale
from ...errors import InputError, warn
from ..lowering.atom_checks import free_axes, typical_curvature, warn_of_static_force
from ..lowering.lowering import ONE, Lowering, Term
from ..lowering.operators import Coordinate
from ..lowering.placement import End, Placement, Places
from ..lowering.strain import STRAINS, strain
from ..lowering.value import LocalVariable, Value, as_tensor, read_value

AXES = "xyz"
DISPLACEMENTS = ("ux", "uy", "uz")
TRIAL_FREQUENCIES = np.array([0.731, 1.372])  # a damping that vanishes at both is taken for none


@dataclass(frozen=True, eq=False)
class Vibrations(Term):
    """H = p^2 / 2M for every atom, magnetic or not. Operators gain `u`, `stretch` and the strains e_xx ... e_zx.

    `mass` is a value, or a table of them by element or label, or an array with one for each atom of the cell. By
    default it is the element's, in hbar^2 / (meV A^2). Atoms move along the axes in `components`.

    `damping` is the paper's gamma of each normal mode, and may be a formula in its frequency w. `force_constants` maps
    (atom, other atom, the other's cell offset) to the 3 x 3 block of the Hessian, with both directions and the self
    terms listed: H = u . Phi . u / 2.

    >>> oxide = Vibrations(mass={"Ni": "58.7 * amu", "O": "16 * amu"}, damping="0.02 * w")
    >>> chain = Vibrations(mass=1, components="x")  # then Bond("0.5 * K * stretch**2", shell=1) is a spring
    """

    _: KW_ONLY
    mass: Value | Mapping[str, Value] | None = None
    components: str = "xyz"
    damping: Value = 0.0
    force_constants: Mapping[Any, Any] | None = None

    section, rank = "vibrations", 1

    def _lower(self, lowering: Lowering, key: str) -> None:
        system, lattice, name = lowering.system, lowering.lattice, self.section
        if find_atoms(system):
            raise InputError(name, "it is given twice. One table moves all atoms; give their masses as a table.")
        axes, masses = self._axes(), self._masses(lowering)
        slots = lowering.next_slots(-(-len(masses) * len(axes) // len(lattice.basis)))
        fields: dict[str, Any] = {"key": name, "lattice": lattice, "sublattices": list(system.sublattices)}
        fields |= {"slots": slots, "live": ONE, "axes": axes, "masses": masses}
        damping = functools.partial(self._damping, lowering)
        system.given[f"{name}.damping"] = trial = damping(LocalVariable(lambda _: TRIAL_FREQUENCIES), signed=True)
        system.in_k.add(trial)
        damped = not trial.vanishes(lowering.sweep.select())
        if damped and isinstance(self.damping, str) and "w" in lowering.sweep.values:
            warn(f"parameters.w hides the mode's frequency w in {name}.damping. Rename it if that was meant.")
        atoms: Atoms
        if damped or self.force_constants is not None:
            fields |= {"sweep": lowering.sweep, "damping_of": damping, "damped": damped}
            atoms = NormalModes(fields=lowering.next_fields(1), **fields)
            lowering.add_long_range(atoms)
        else:
            atoms = LocalAtoms(**fields)
            system.interactions += _kinetic_energy(atoms)
        system.phonons.append(atoms)
        _name_coordinates(lowering, atoms)
        text = f"p^2 / 2M of {len(masses)} atom(s) a cell, along {''.join(AXES[axis] for axis in axes)}"
        text += f", + u . Phi . u / 2 of {len(self.force_constants)} blocks" if self.force_constants else ""
        text += f", damping = {trial.text}" * damped
        lowering.summarise(key, text, len(masses) * len(axes) * lattice.cells, "modes")

    def _finish(self, lowering: Lowering, key: str) -> None:
        system, atoms = lowering.system, find_atoms(lowering.system)
        assert atoms is not None
        given = given_springs(atoms, self.force_constants)
        atoms.curvature = typical_curvature(system, atoms, given)
        atoms.free_axes = free_axes(system, atoms, given)
        warn_of_static_force(system, atoms)
        if isinstance(atoms, NormalModes):
            atoms.springs = given + take_springs(system, atoms)

    def _axes(self) -> tuple[int, ...]:
        text = self.components
        if not isinstance(text, str) or not text or set(text) - set(AXES) or len(set(text)) < len(text):
            raise InputError("vibrations.components", f'{text!r} names no axes. Give some of "xyz", such as "xy".')
        return tuple(sorted(map(AXES.index, text)))

    def _damping(self, lowering: Lowering, frequency: LocalVariable, **options: Any) -> Coefficient:
        defaults: dict[str, Any] = {"signed": False, "variables": {"w": frequency}}
        return read_value(self.damping, "vibrations.damping", lowering.sweep, 1, **(defaults | options))

    def _masses(self, lowering: Lowering) -> ByAtom:
        key, crystal, places = "vibrations.mass", lowering.lattice.crystal, all_atoms(lowering.lattice)
        count, found = len(crystal.basis), dict[int, Coefficient]()
        if isinstance(self.mass, Mapping):
            # A label is more particular than an element, so it comes last.
            for name in sorted(self.mass, key=lambda name: name not in crystal.elements):
                values = _read_mass(lowering, f"{key}.{name}", self.mass[name], places)
                found |= {atom: values[atom] for atom in atoms_matching(crystal, name, key)}
        elif isinstance(self.mass, list | tuple) or np.shape(self.mass) == (count,):  # type: ignore[arg-type]
            if len(listed := list(self.mass)) != count:  # type: ignore[arg-type]
                raise InputError(key, f"{len(listed)} masses for {count} atom(s). Give one for each atom of the cell.")
            found = {atom: _read_mass(lowering, f"{key}[{atom}]", x, places)[atom] for atom, x in enumerate(listed)}
        elif self.mass is not None:
            return _read_mass(lowering, key, self.mass, places)
        of_element = functools.cache(functools.partial(_element_mass, lowering))
        return [found.get(atom) or of_element(crystal.elements[atom]) for atom in range(count)]


def all_atoms(lattice: Lattice) -> Places:
    origin = (0,) * lattice.dimensions
    return Places(lattice, [Placement((End(atom, origin),)) for atom in range(len(lattice.crystal.basis))])


def for_each_atom(value: Coefficient, places: Places) -> ByAtom:
    """From a value over `all_atoms`."""
    count = len(places.placements)
    return [value.take(places.items(atom)) for atom in range(count)] if value.per_place else [value] * count


def _read_mass(lowering: Lowering, key: str, value: Any, places: Places) -> ByAtom:
    if not isinstance(value, str) and not callable(value):
        value = as_tensor(value, key)
    mass = lowering.value(key, value, places)
    if mass.timed:
        raise InputError(key, "it depends on time. Make it constant.")
    if (mass.initial(lowering.sweep.select()) <= 0).any():
        raise InputError(key, f"{mass.text} is 0 or negative for some atom. Give a mass above 0.")
    return for_each_atom(mass, places)


def _element_mass(lowering: Lowering, element: str | None) -> Coefficient:
    import periodictable

    if element is None:
        raise InputError("vibrations.mass", "it is missing, and an atom is of no known element. Give its mass.")
    lowering.system.energy_unit = "meV"
    return Coefficient.constant(periodictable.elements.symbol(element).mass * CONSTANTS["amu"])


def _kinetic_energy(atoms: Atoms) -> list[Interaction]:
    found, lattice = [], atoms.lattice
    inverse = functools.cache(lambda mass: Coefficient.derive(torch.reciprocal, mass))
    for atom, mass in enumerate(atoms.masses):
        momenta = [atoms.variable(atom, axis, (0,) * lattice.dimensions, IMAG) for axis in atoms.axes]
        items = np.arange(lattice.cells) if mass.per_place else None
        found.append(Interaction(atoms.key, Role.HARMONIC, inverse(mass), {(p, p): 0.5 for p in momenta}, items))
    return found


def _name_coordinates(lowering: Lowering, atoms: Atoms) -> None:
    """A phonon that has one of these names keeps it."""
    names: dict[str, Any] = {"u": DISPLACEMENTS, "stretch": Coordinate(functools.partial(_stretch, atoms), True)}
    for axis, name in enumerate(DISPLACEMENTS):
        names[name] = Coordinate(functools.partial(_displacement, atoms, axis))
    for name, pair in STRAINS.items():
        names[name] = Coordinate(functools.partial(strain, atoms, pair))
    atoms.names = set(names) - set(lowering.system.coordinates)
    lowering.system.coordinates |= {name: entry for name, entry in names.items() if name in atoms.names}


def _displacement(atoms: Atoms, axis: int, placement: Placement, end: int) -> Polynomial:
    atom, offset = placement.ends[end]
    return {(atoms.variable(atom, axis, offset),): 1.0} if axis in atoms.axes else {}


def _stretch(atoms: Atoms, placement: Placement, _: int) -> Polynomial:
    """e . (u_j - u_i). On a cluster it is that of the first two ends."""
    if len(placement.ends) < 2:
        raise Misuse("stretch belongs to a bond. Use it in a [[bond]], or use the strains e_xx ... e_zx.")
    lattice = atoms.lattice
    first, second = (lattice.crystal.basis[end.atom] + end.offset for end in placement.ends[:2])
    along = in_space((second - first) @ lattice.vectors)
    along = along / np.linalg.norm(along)
    return add(
        scale(_displacement(atoms, axis, placement, end), sign * float(along[axis]))
        for axis in np.flatnonzero(np.abs(along) > 1e-12).tolist()
        for end, sign in enumerate((-1, 1))
    )
