"""The symmetry of a model: those operations of its crystal that keep all its terms, phonons and baths included.

The crystal proposes the operations. Each is then tried on a random state of a box of primitive cells, which every
operation maps onto itself. It passes if it leaves some numbers unchanged, the state's *invariants*: the energies, and
one number for each way in which the baths act. So nothing depends on how the model's terms were written.

The *chemical cell* is the one that the user entered. A *primitive cell* is a smallest one that repeats, and the
*centrings* are the translations by primitive cells that lie within the chemical cell: four for conventional fcc.
"""

import contextlib
import math
import warnings
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra.ordered import sum_first
from ..crystal.cell import in_space
from ..crystal.grid import adjugate, cell_coordinates, cell_index
from ..crystal.primitive import PrimitiveCell
from ..crystal.symmetry import Symmetry, find_symmetry, sampled_turns_of_chain
from ..errors import EpldWarning, InputError
from .evaluation import SiteValues
from .hamiltonian import CPU, Hamiltonian
from .phonons.atoms import find_atoms
from .phonons.collective import CollectivePhonons, DispersiveModes
from .phonons.modes import Oscillators
from .rotations import has_spins, taken_from, time_reversed, turned
from .system import System, once_per_system

# The box takes the longest of these edges, in primitive cells, that gives at most MAX_SITES sites. An odd edge lets
# fewer bonds coincide. It is then rounded up until the box holds whole chemical cells.
EDGES = (9, 7, 5)
MAX_SITES = 2000
STATES = 3  # random ones, whose differences show how much an invariant can vary
TOLERANCE = 1e-7  # of that variation
RELAXATION_STEPS = 3  # enough for a phonon to feel its own anharmonicity, and the phonons that it is tied to
GENERIC_K = np.array([[0.137, 0.291, 0.053], [-0.411, 0.223, 0.319]])  # in the reciprocal units of the chemical cell


class Operation(NamedTuple):
    """A symmetry of the model, without its translation."""

    rotation: np.ndarray  # (3, 3), Cartesian, proper or not
    time_reversed: bool


def point_operations(system: System, point: int) -> list[Operation]:
    """The rotations, with and without time reversal, that are part of a symmetry of one sweep point's model.

    Raises:
        InputError: If the model cannot be laid on another box, as when it has an array with a value for each site.
    """
    box = _box_for(system)
    symmetry = sampled_turns_of_chain(box.symmetry) if system.lattice.dimensions == 1 else box.symmetry
    trial = _Trial(box, point)
    reversals = (False, True) if has_spins(system) else (False,)
    operations: dict[tuple[bool, bytes], Operation] = {}
    for matrix, translation, rotation in zip(symmetry.matrices, symmetry.translations, symmetry.rotations):
        for reverse in reversals:
            label = (reverse, (rotation.round(6) + 0.0).tobytes())  # adding 0 turns -0 into 0
            operation = Operation(rotation, reverse)
            if label not in operations and trial.keeps_model(matrix, translation, operation):
                operations[label] = operation
    # The identity has the largest trace, and so comes first.
    return sorted(operations.values(), key=lambda kept: (kept.time_reversed, -kept.rotation.trace().round(6)))


@once_per_system
def crystal_primitive_cell(system: System) -> PrimitiveCell:
    """The smallest cell with which the atoms and the kinds of site repeat."""
    atoms = len(system.lattice.crystal.basis)
    if atoms > 1:
        with contextlib.suppress(InputError):  # the cell is too large for a search, and is then taken as it is
            return PrimitiveCell.of_crystal(_crystal_symmetry(system))
    return PrimitiveCell(np.zeros((1, system.lattice.dimensions)), np.arange(atoms))


@once_per_system
def primitive_cell(system: System) -> PrimitiveCell:
    """The smallest cell with which the model repeats at all its sweep points.

    A model with open edges, or with values that vary from place to place such as disorder, gets the crystal's.
    """
    of_crystal = crystal_primitive_cell(system)
    if of_crystal.is_chemical or system.varies_in_space or system.extra or not all(system.lattice.periodic):
        return of_crystal
    try:
        box = _box_for(system)
    except InputError:  # its phonons are arrays, which fit no other box
        return of_crystal
    identity = np.eye(system.lattice.dimensions)
    kept = list(of_crystal.centrings)
    for point in _telling_points(system.sweep.points):
        trial = _Trial(box, point)
        kept = [step for step in kept if trial.keeps_model(identity, step, Operation(np.eye(3), False))]
    return PrimitiveCell.spanned_by(box.symmetry, np.array(kept))


def _telling_points(count: int) -> list[int]:
    """A few sweep points, since trying all would be slow. A term that vanishes at every one of them is overlooked."""
    return sorted({0, count // 3, count // 2, count - 1})


def _crystal_symmetry(system: System) -> Symmetry:
    """Operations may exchange sites that are alike, even if they were entered as two kinds."""
    kinds: list[Hashable] = [site._kind_signature for site in system.sites]
    with warnings.catch_warnings():
        # The user did not ask for the crystal's symmetry, and one that holds only roughly fails its trial anyway.
        warnings.simplefilter("ignore", EpldWarning)
        return find_symmetry(system.lattice, kinds)


class _Box:
    """The model on a box of primitive cells, and where the crystal's operations take its atoms."""

    def __init__(self, system: System) -> None:
        self.symmetry = _crystal_symmetry(system)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EpldWarning)  # they were given for the model's own lattice
            self.system = system.on_box(_box_of_primitive_cells(system, crystal_primitive_cell(system)))
        lattice = self.system.lattice
        self.positions = cell_coordinates(lattice)[:, None] + lattice.crystal.basis  # (cells, atoms, d)

    def images(self, matrix: np.ndarray, translation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where x -> matrix x + translation takes each atom, (cells * atoms,), and each magnetic site, (sites,)."""
        lattice = self.system.lattice
        atoms, cells = self.symmetry.locate(self.positions @ matrix.T + translation)
        cells = cell_index(lattice, cells)
        magnetic = list(lattice.atom_of_sublattice)
        sublattices = np.searchsorted(magnetic, atoms[:, magnetic])
        of_atoms = cells * len(lattice.crystal.basis) + atoms
        of_sites = cells[:, magnetic] * len(magnetic) + sublattices
        return of_atoms.ravel(), of_sites.ravel()


@once_per_system
def _box_for(system: System) -> _Box:
    return _Box(system)


def _box_of_primitive_cells(system: System, primitive: PrimitiveCell) -> np.ndarray:
    """(d, d) whole numbers: equally many primitive cells along each direction, in chemical cells.

    For conventional fcc the primitive vectors are (0, 2, 2) / 4 and its like. So the edge must be even, and 9 becomes
    10.
    """
    # The primitive vectors as exact fractions, in units of the cell of which the box must hold whole copies.
    denominator, dimensions = primitive.centrings.shape
    numerators = (primitive.vectors * denominator).round().astype(np.int64)
    if system.varies_in_space:
        # Such values repeat with the lattice that the system has now, so that is the cell.
        inverse_numerators, inverse_denominator = adjugate(system.lattice.supercell)
        numerators = numerators @ inverse_numerators
        denominator = denominator * inverse_denominator
    # The fewest primitive cells along an edge that make all those fractions whole.
    step = denominator // math.gcd(denominator, *numerators.ravel().tolist())
    sites_in_primitive_cell = len(system.sites) // len(primitive.centrings)
    fitting = [edge for edge in EDGES if sites_in_primitive_cell * edge**dimensions <= MAX_SITES]
    edge = step * math.ceil(max(fitting, default=EDGES[-1]) / step)
    return (edge * primitive.vectors).round().astype(np.int64)


class _RandomStates(NamedTuple):
    """Each has the `STATES` along its axis 1. They hold no [[phonon]], since how it turns is unknown."""

    amplitudes: Tensor  # (2N, states, sites)
    displacements: Tensor  # (3, states, cells * atoms), Cartesian; 0 along the axes where atoms do not move
    momenta: Tensor  # the same


class _Trial:
    """Tries operations on one sweep point of the model."""

    def __init__(self, box: _Box, point: int) -> None:
        self.box = box
        system = box.system
        self.system = system
        self.atoms = find_atoms(system)
        self.hamiltonian = Hamiltonian(system, system.sweep.select([point * system.sweep.ensembles] * STATES))
        self.values = self.hamiltonian.values(0.0)
        self.damped_operators = [SiteValues(system, term.operators, CPU, torch.float64) for term in system.friction]
        self.states = self._random_states()
        self.invariants = self._invariants(self.states)
        variation = self.invariants.amax(1) - self.invariants.amin(1)
        rounding = 1e-12 * self.invariants.abs().amax(1)
        self.tolerance = (TOLERANCE * variation + rounding)[:, None]

    def keeps_model(self, matrix: np.ndarray, translation: np.ndarray, operation: Operation) -> bool:
        """Whether the operation that moves fractional positions by x -> matrix x + translation is a symmetry."""
        of_atoms, of_sites = self.box.images(matrix, translation)
        rotation = operation.rotation
        # Without a field the g tensors are not in the energy, but neutrons see them. Each must turn into its image's.
        g = self.system.g  # (sublattices, 3, 3)
        g_of_images = g[of_sites[: len(g)] % len(g)]  # the first cell's sites are the sublattices
        if np.abs(rotation @ g @ rotation.T - g_of_images).max() > 1e-6 * np.abs(g).max():
            return False
        if not self._keeps_axes_of_atoms(rotation) or not self._keeps_dispersions(operation):
            return False
        change = self._invariants(self._image(operation, of_atoms, of_sites)) - self.invariants
        return bool((change.abs() <= self.tolerance).all())

    def _keeps_axes_of_atoms(self, rotation: np.ndarray) -> bool:
        """Whether the directions along which atoms may move are turned into themselves."""
        if self.atoms is None:
            return True
        projector = np.diag([float(axis in self.atoms.axes) for axis in range(3)])
        return bool(np.abs(rotation @ projector @ rotation.T - projector).max() < 1e-6)

    def _keeps_dispersions(self, operation: Operation) -> bool:
        """A frozen state pushes the plane waves at k and -k alike, so the invariants cannot tell those apart."""
        vectors = self.system.lattice.vectors
        k = in_space(2 * np.pi * GENERIC_K[:, : len(vectors)] @ np.linalg.pinv(vectors).T)
        image = k @ operation.rotation.T * (-1 if operation.time_reversed else 1)
        for modes in self.system.phonons:
            if isinstance(modes, DispersiveModes):
                for here, there in zip(modes.dispersion(k), modes.dispersion(image)):
                    before, after = (value.initial(self.values.members).abs() for value in (here, there))
                    if not torch.allclose(before, after, rtol=TOLERANCE, atol=0):
                        return False
        return True

    def _random_states(self) -> _RandomStates:
        """Normalised amplitudes, and displacements and momenta of a fitting size. The seed is fixed."""
        system = self.system
        lattice = system.lattice
        random = np.random.default_rng(0)
        in_use = np.tile(system.existing()[:, system.layout.amplitudes].T, lattice.cells)  # (2N, sites)
        amplitudes = torch.tensor(random.normal(size=(len(in_use), STATES, lattice.sites)) * in_use[:, None])
        amplitudes /= amplitudes.norm(dim=0)
        if self.atoms is None:
            nothing = torch.zeros(3, STATES, lattice.cells * len(lattice.crystal.basis), dtype=torch.float64)
            return _RandomStates(amplitudes, nothing, nothing)

        # The atoms are moved so far that they cost about as much energy as the spins do, in any units.
        at_rest = torch.cat([amplitudes, amplitudes.new_zeros(2 * system.modes, STATES, lattice.sites)])
        energy = float(self.hamiltonian.gradient(at_rest, self.values)[system.layout.amplitudes].detach().std()) or 1.0
        length = math.sqrt(energy / float(self.values[self.atoms.curvature].detach().mean()))
        momentum = math.sqrt(energy * float(self.values[self.atoms.mass].detach().mean()))
        moves = np.isin(np.arange(3), self.atoms.axes)[:, None, None]
        normals = random.normal(size=(2, 3, STATES, lattice.cells * len(self.atoms.masses))) * moves
        return _RandomStates(amplitudes, torch.tensor(length * normals[0]), torch.tensor(momentum * normals[1]))

    def _image(self, operation: Operation, of_atoms: np.ndarray, of_sites: np.ndarray) -> _RandomStates:
        """The random states after the `operation`, which takes the atoms and the sites to these places."""

        def moved(values: Tensor, destinations: np.ndarray) -> Tensor:
            return values[..., np.argsort(destinations)]

        amplitudes = self.states.amplitudes
        if operation.time_reversed:
            amplitudes = time_reversed(self.system, amplitudes)
        amplitudes = turned(self.system, amplitudes, operation.rotation)
        amplitudes = taken_from(self.system, amplitudes, np.argsort(of_sites))
        # Time reversal also flips the momenta, which stand only in squares.
        rotation = torch.tensor(operation.rotation)
        displacements = torch.tensordot(rotation, self.states.displacements, 1)
        momenta = torch.tensordot(rotation, self.states.momenta, 1)
        return _RandomStates(amplitudes, moved(displacements, of_atoms), moved(momenta, of_atoms))

    @torch.no_grad()
    def _invariants(self, states: _RandomStates) -> Tensor:
        """(invariants, states): the parts of the energy, and then the power that each kind of bath takes."""
        system = self.system
        y = torch.cat([states.amplitudes, torch.zeros(2 * system.modes, *states.amplitudes.shape[1:]).double()])
        if self.atoms is not None:
            parts = self.hamiltonian.coordinates(y, self.atoms.slots)
            for part, vectors in zip(parts, (states.displacements, states.momenta)):
                by_atom = vectors[list(self.atoms.axes)].movedim(0, -1).unflatten(1, (system.lattice.cells, -1))
                part[:] = self.atoms.by_site(by_atom)
        energies = self.hamiltonian.energies(self._with_phonons_relaxing(y), self.values)
        return torch.stack([*energies, *self._bath_invariants(y, states)])

    def _with_phonons_relaxing(self, y: Tensor) -> Tensor:
        """The state `y`, after its phonons have taken a few steps from 0 towards their rest.

        Each step follows the force on a mode, so the phonons turn as the rest of the state does, whatever they couple
        to. Its length depends on the mode's frequency and damping, so the energy afterwards tells of these too.
        """
        phonons = [modes for modes in self.system.phonons if isinstance(modes, Oscillators)]
        highest = max((float(self.values[modes.frequency].max()) for modes in phonons), default=0) or 1.0
        for _ in range(RELAXATION_STEPS if phonons else 0):
            gradient = self.hamiltonian.gradient(y, self.values)
            y = y.clone()
            for modes in phonons:
                ratio = self.values[modes.damping_ratio]
                # Any small fraction would do that is different for different frequencies and dampings.
                fraction = 0.1 * (1 + ratio / (1 + ratio) + self.values[modes.frequency] / highest)
                length = self.values[modes.inverse_frequency] * fraction / 2  # a fraction 1 would reach the rest
                force = self.hamiltonian.coordinates(gradient, modes.slots)
                if isinstance(modes, CollectivePhonons):
                    step = modes.to_sites(length * modes.to_modes(force))
                else:
                    step = length * force
                self.hamiltonian.coordinates(y, modes.slots).sub_(step)
        return y

    def _bath_invariants(self, y: Tensor, states: _RandomStates) -> list[Tensor]:
        """(states,) each: the power that friction would take if one state moved into the next in unit time."""
        powers = []
        if self.system.friction:
            power = torch.zeros(STATES, dtype=torch.float64)
            for term, operators in zip(self.system.friction, self.damped_operators):
                expectations = operators(y, self.values)  # (operators, states, sites)
                velocity = expectations - expectations.roll(1, 1)
                power += (self.values[term.strength] * sum_first(velocity**2)).sum(-1)
            powers.append(power)
        if self.atoms is not None:
            powers.append((self.values[self.atoms.friction] * sum_first(states.momenta**2)).sum(-1))
        return powers
