"""[vibrations]: every atom of the crystal gets a displacement u and a momentum p.

The atoms move in one of two ways. As `LocalAtoms`, their whole energy is in the polynomial. With force constants or a
damping they are `NormalModes`, whose harmonic energy is taken out of it and diagonalised.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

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
from ..input_types import ForceConstants, Numbers
from ..lowering.atom_checks import free_axes, typical_curvature, warn_of_static_force
from ..lowering.lowering import ONE, Lowering, Rank, Term
from ..lowering.operators import Coordinate
from ..lowering.placement import End, Placement, Places
from ..lowering.strain import STRAINS, strain
from ..lowering.value import LocalVariable, Value, as_tensor, read_value

AXES = "xyz"
DISPLACEMENTS = ("ux", "uy", "uz")
TRIAL_FREQUENCIES = np.array([0.731, 1.372])  # a damping that vanishes at both is taken for none
ROUNDING = 1e-12  # a component of a unit vector below this is what rounding leaves of 0


@dataclass(frozen=True, eq=False)
class Vibrations(Term):
    """Moving atoms: every atom, magnetic or not, has a displacement u, a momentum p and the energy p^2 / 2M.

    Springs and spin-lattice couplings are ordinary `Onsite`, `Bond` and `Cluster` terms, whose operators gain:

    - ux, uy, uz and their vector u, with _i and _j on a bond;
    - stretch = e . (u_j - u_i), with the unit vector e from i to j;
    - the strains e_xx, e_yy, e_zz, e_xy, e_yz and e_zx at an atom, as fitted to its nearest neighbours.

    The bath acts on the normal modes through `damping`, or on the atoms through a `Reservoir`. For modes that are
    given by their frequencies, use `Phonon`. A model has at most one `Vibrations`.

    Args:
        mass: M: a number or a formula, a table of them by element or label, or a list with one for each atom of the
            cell. It may not depend on the time. The default is the element's, in hbar^2 / (meV A^2), which makes the
            units meV and angstrom. The constant amu is in that unit too.
        components: The axes along which atoms move: "xyz" (the default), or some of them. The others stay 0.
        damping: The paper's gamma of each normal mode (default 0). It may be a formula in the mode's frequency w.
        force_constants: A table from (atom, other atom, the other's cell offset) to the 3 x 3 block of the Hessian
            Phi, for H = u . Phi . u / 2. Both directions and the self terms must be listed. The default is none.

    >>> oxide = Vibrations(mass={"Ni": "58.7 * amu", "O": "16 * amu"}, damping="0.02 * w")
    >>> chain = Vibrations(mass=1, components="x")  # then Bond("0.5 * K * stretch**2", shell=1) is a spring
    """

    _: KW_ONLY
    mass: Value | Mapping[str, Value] | None = None
    components: str = "xyz"
    damping: Value = 0.0
    force_constants: ForceConstants | None = None

    section = "vibrations"
    rank = Rank.COORDINATES

    def _lower(self, lowering: Lowering, key: str) -> None:
        system = lowering.system
        if find_atoms(system):
            raise InputError(
                self.section, "it is given twice. One table moves all atoms; give their masses as a table."
            )
        axes = self._axes()
        masses = _read_masses(lowering, self.mass)
        trial_damping = self._trial_damping(lowering)
        is_damped = not trial_damping.vanishes(lowering.sweep.select())
        if is_damped and isinstance(self.damping, str) and "w" in lowering.sweep.values:
            warn("parameters.w hides the mode's frequency w in vibrations.damping. Rename it if that was meant.")

        atoms = self._add_atoms(lowering, axes, masses, is_damped)
        _name_coordinates(lowering, atoms)

        axis_names = "".join(AXES[axis] for axis in axes)
        text = f"p^2 / 2M of {len(masses)} atom(s) a cell, along {axis_names}"
        if self.force_constants:
            text += f", + u . Phi . u / 2 of {len(self.force_constants)} blocks"
        if is_damped:
            text += f", damping = {trial_damping.text}"
        lowering.summarise(key, text, len(masses) * len(axes) * lowering.lattice.cells, "modes")

    def _finish(self, lowering: Lowering, key: str) -> None:
        """Springs are terms of their own, so only now is the potential known."""
        system = lowering.system
        atoms = find_atoms(system)
        assert atoms is not None
        springs = given_springs(atoms, self.force_constants)
        atoms.curvature = typical_curvature(system, atoms, springs)
        atoms.free_axes = free_axes(system, atoms, springs)
        warn_of_static_force(system, atoms)
        if isinstance(atoms, NormalModes):
            # This comes last, as it takes the harmonic terms out of the polynomial that the checks read.
            atoms.springs = springs + take_springs(system, atoms)

    def _axes(self) -> tuple[int, ...]:
        """The numbers of the axes in `components`, in order."""
        text = self.components
        is_valid = isinstance(text, str) and text and set(text) <= set(AXES) and len(set(text)) == len(text)
        if not is_valid:
            raise InputError("vibrations.components", f'{text!r} names no axes. Give some of "xyz", such as "xy".')
        return tuple(sorted(AXES.index(letter) for letter in text))

    def _damping_at(
        self, lowering: Lowering, frequency: LocalVariable, *, signed: bool = False, ignore: Coefficient | None = None
    ) -> Coefficient:
        """gamma of the modes that have these frequencies."""
        return read_value(
            self.damping,
            "vibrations.damping",
            lowering.sweep,
            items=1,
            signed=signed,
            variables={"w": frequency},
            ignore=ignore,
        )

    def _trial_damping(self, lowering: Lowering) -> Coefficient:
        """gamma at some arbitrary frequencies, as the true ones are not known yet. It may be negative at those."""
        damping = self._damping_at(lowering, LocalVariable(lambda _members: TRIAL_FREQUENCIES), signed=True)
        lowering.system.given["vibrations.damping"] = damping
        lowering.system.given_by_mode.add(damping)
        return damping

    def _add_atoms(self, lowering: Lowering, axes: tuple[int, ...], masses: ByAtom, is_damped: bool) -> Atoms:
        """Add the atoms as a set of modes, of the kind that they need."""
        system = lowering.system
        lattice = lowering.lattice
        # The components of all atoms of a cell are shared out among its magnetic sites.
        slots = lowering.next_slots(math.ceil(len(masses) * len(axes) / len(lattice.basis)))
        atoms: Atoms
        if is_damped or self.force_constants is not None:
            atoms = NormalModes(
                key=self.section,
                lattice=lattice,
                sublattices=list(system.sublattices),
                slots=slots,
                live=ONE,
                axes=axes,
                masses=masses,
                fields=lowering.next_fields(1),
                sweep=lowering.sweep,
                damping_of=functools.partial(self._damping_at, lowering),
                damped=is_damped,
            )
            lowering.add_long_range(atoms)
        else:
            atoms = LocalAtoms(
                key=self.section,
                lattice=lattice,
                sublattices=list(system.sublattices),
                slots=slots,
                live=ONE,
                axes=axes,
                masses=masses,
            )
            system.interactions += _kinetic_energy(atoms)
        system.phonons.append(atoms)
        return atoms


def all_atoms(lattice: Lattice) -> Places:
    """Every atom of the crystal, magnetic or not. The number of a placement is its atom's."""
    origin = (0,) * lattice.dimensions
    return Places(lattice, [Placement((End(atom, origin),)) for atom in range(len(lattice.crystal.basis))])


def split_by_atom(value: Coefficient, places: Places) -> ByAtom:
    """From a value over `all_atoms` to one for each atom of the cell, whose items are the cells."""
    atom_count = len(places.placements)
    if not value.per_place:
        return [value] * atom_count
    return [value.take(places.items(atom)) for atom in range(atom_count)]


def _read_masses(lowering: Lowering, given: Numbers) -> ByAtom:
    """The mass of each atom of the cell, from any of the forms of `Vibrations.mass`."""
    key = "vibrations.mass"
    crystal = lowering.lattice.crystal
    atom_count = len(crystal.basis)
    places = all_atoms(lowering.lattice)

    masses: dict[int, Coefficient] = {}
    if isinstance(given, Mapping):
        # A label is more particular than an element, so it comes last and wins.
        for name in sorted(given, key=lambda name: name not in crystal.elements):
            by_atom = _read_mass(lowering, f"{key}.{name}", given[name], places)
            for atom in atoms_matching(crystal, name, key):
                masses[atom] = by_atom[atom]
    elif isinstance(given, list | tuple) or np.shape(given) == (atom_count,):
        if len(given) != atom_count:
            raise InputError(key, f"{len(given)} masses for {atom_count} atom(s). Give one for each atom of the cell.")
        for atom, value in enumerate(given):
            masses[atom] = _read_mass(lowering, f"{key}[{atom}]", value, places)[atom]
    elif given is not None:
        return _read_mass(lowering, key, given, places)

    # The others have their element's. Atoms of one element share a coefficient, so the engines need one table for it.
    element_mass = functools.cache(functools.partial(_element_mass, lowering))
    return [masses[atom] if atom in masses else element_mass(crystal.elements[atom]) for atom in range(atom_count)]


def _read_mass(lowering: Lowering, key: str, value: Value, places: Places) -> ByAtom:
    """One value, as the mass of every atom."""
    if not isinstance(value, str) and not callable(value):
        value = as_tensor(value, key)
    mass = lowering.value(key, value, places)
    if mass.timed:
        raise InputError(key, "it depends on time. Make it constant.")
    if (mass.initial(lowering.sweep.select()) <= 0).any():
        raise InputError(key, f"{mass.text} is 0 or negative for some atom. Give a mass above 0.")
    return split_by_atom(mass, places)


def _element_mass(lowering: Lowering, element: str | None) -> Coefficient:
    """The tabulated mass in hbar^2 / (meV A^2), whose use fixes the unit of energy."""
    import periodictable

    if element is None:
        raise InputError("vibrations.mass", "it is missing, and an atom is of no known element. Give its mass.")
    lowering.system.energy_unit = "meV"
    return Coefficient.constant(periodictable.elements.symbol(element).mass * CONSTANTS["amu"])


def _kinetic_energy(atoms: Atoms) -> list[Interaction]:
    """p^2 / 2M, as one interaction for each atom of the cell."""

    @functools.cache  # atoms that share a mass share its inverse
    def inverse(mass: Coefficient) -> Coefficient:
        return Coefficient.derive(torch.reciprocal, mass)

    lattice = atoms.lattice
    origin = (0,) * lattice.dimensions
    interactions = []
    for atom, mass in enumerate(atoms.masses):
        momenta = [atoms.variable(atom, axis, origin, IMAG) for axis in atoms.axes]
        half_squares: Polynomial = {(momentum, momentum): 0.5 for momentum in momenta}
        items = np.arange(lattice.cells) if mass.per_place else None
        interactions.append(Interaction(atoms.key, Role.HARMONIC, inverse(mass), half_squares, items))
    return interactions


def _name_coordinates(lowering: Lowering, atoms: Atoms) -> None:
    """Enter u, stretch and the strains in `system.coordinates`. A phonon that has one of these names keeps it."""
    entries: dict[str, Coordinate | tuple[str, ...]] = {
        "u": DISPLACEMENTS,
        "stretch": Coordinate(functools.partial(_stretch, atoms), of_bond=True),
    }
    for axis, name in enumerate(DISPLACEMENTS):
        entries[name] = Coordinate(functools.partial(_displacement, atoms, axis))
    for name, axes in STRAINS.items():
        entries[name] = Coordinate(functools.partial(strain, atoms, axes))
    atoms.names = set(entries) - set(lowering.system.coordinates)
    lowering.system.coordinates |= {name: entry for name, entry in entries.items() if name in atoms.names}


def _displacement(atoms: Atoms, axis: int, placement: Placement, end: int) -> Polynomial:
    """One component of u at that end. It is 0 along an axis on which atoms do not move."""
    if axis not in atoms.axes:
        return {}
    atom, offset = placement.ends[end]
    return {(atoms.variable(atom, axis, offset),): 1.0}


def _stretch(atoms: Atoms, placement: Placement, _end: int) -> Polynomial:
    """e . (u_j - u_i), with the unit vector e from i to j. On a cluster it is that of the first two ends."""
    if len(placement.ends) < 2:
        raise Misuse("stretch belongs to a bond. Use it in a [[bond]], or use the strains e_xx ... e_zx.")
    lattice = atoms.lattice
    first, second = (lattice.crystal.basis[end.atom] + end.offset for end in placement.ends[:2])
    bond = in_space((second - first) @ lattice.vectors)
    direction = bond / np.linalg.norm(bond)
    parts = []
    for axis in np.flatnonzero(np.abs(direction) > ROUNDING).tolist():
        weight = float(direction[axis])
        parts.append(scale(_displacement(atoms, axis, placement, end=0), -weight))
        parts.append(scale(_displacement(atoms, axis, placement, end=1), weight))
    return add(parts)
