"""A plain description of a random magnet, and the ways in which a user may enter the same physics.

A `Magnet` places its atoms and terms by Cartesian positions, so that it does not depend on a choice of cell. A way is
a function (magnet, rng) -> magnet. What it does to directions, units and the spin's basis is kept in the magnet's
`Frame`, which carries states and wave vectors into that entry and results out of it. So ways may follow one another.

To add a term, subclass `Term` and draw it in `random_magnet`. To add a way, write the function and list it in `WAYS`.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.linalg import expm, null_space
from scipy.spatial.transform import Rotation
from scipy.stats import unitary_group

import torchepld as ep

HEXAGONAL = [[1, 0, 0], [-0.5, 3**0.5 / 2, 0]]
FACE_CENTRED = [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
# name: primitive Cartesian vectors, the fractional basis, and a magnetic cell that holds a doubled chemical one
CRYSTALS = {
    "chain": ([[1, 0, 0]], [[0]], [4]),
    "zigzag": ([[1, 0, 0]], [[0], [0.4]], [2]),
    "square": ([[1, 0, 0], [0, 1, 0]], [[0, 0]], [2, 2]),
    "triangular": (HEXAGONAL, [[0, 0]], [2, 2]),
    "honeycomb": (HEXAGONAL, [[1 / 3, 2 / 3], [2 / 3, 1 / 3]], [2, 1]),
    "diamond": (FACE_CENTRED, [[0, 0, 0], [0.25, 0.25, 0.25]], [2, 1, 1]),
}
SPINS = ((0.5, "SU(N)"), (1, "SU(N)"), (1, "dipole"))
EXTRAS = ("phonon", "atoms", "mode damping", "friction", "modulation")


def spin_matrices(levels):
    """(3, N, N): Sx, Sy and Sz in the basis m = S ... -S."""
    spin = (levels - 1) / 2
    m = spin - np.arange(levels)
    raising = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


def is_whole(numbers):
    """Whether each row, along the last axis, holds only integers."""
    return (np.abs(numbers - np.round(numbers)) < 1e-6).all(-1)


def along(vector, names):
    """The formula of the scalar product of a Cartesian vector with three named components."""
    return "(" + " + ".join(f"({float(number)!r}) * {name}" for number, name in zip(vector, names)) + ")"


SPIN = ("Sx", "Sy", "Sz")


# The terms


@dataclass(frozen=True, kw_only=True)
class Term:
    """One term of one cell. Its `ends` (1 or 2, 3) are the Cartesian positions of its site or bond.

    A subclass names the fields that turn as vectors or tensors, and gives each field's powers of energy and length.
    """

    ends: np.ndarray
    turning: ClassVar[tuple[str, ...]] = ()
    units: ClassVar[dict[str, tuple[int, int]]] = {}

    def turned(self, rotation):
        changes = {}
        for name in self.turning:
            value = getattr(self, name)
            changes[name] = rotation @ value if value.ndim == 1 else rotation @ value @ rotation.T
        return replace(self, ends=self.ends @ rotation.T, **changes)

    def in_units(self, energy, length):
        changes = {name: getattr(self, name) * energy**a * length**b for name, (a, b) in self.units.items()}
        return replace(self, ends=self.ends * length, **changes)

    def reversed(self):
        return replace(self, ends=self.ends[::-1])

    def enter(self, place, modulation):
        """The term of torchepld, at the `place` (its keywords), with a factor that may depend on the position."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Exchange(Term):
    """S_i . matrix . S_j, whose antisymmetric part is the Dzyaloshinskii-Moriya vector."""

    matrix: np.ndarray
    turning = ("matrix",)
    units: ClassVar = {"matrix": (1, 0)}

    def reversed(self):
        return replace(self, ends=self.ends[::-1], matrix=self.matrix.T)

    def enter(self, place, modulation):
        return ep.Bond(exchange=self.matrix.tolist(), strength=modulation, **place)


@dataclass(frozen=True, kw_only=True)
class Anisotropy(Term):
    """S . matrix . S, for a symmetric matrix."""

    matrix: np.ndarray
    turning = ("matrix",)
    units: ClassVar = {"matrix": (1, 0)}

    def enter(self, place, modulation):
        operator = " + ".join(f"{name} * {along(row, SPIN)}" for name, row in zip(SPIN, self.matrix))
        return ep.Onsite(operator, modulation, **place)


@dataclass(frozen=True, kw_only=True)
class SitePhonon(Term):
    """An Einstein mode that couples to the spin's component along an axis."""

    axis: np.ndarray
    coupling: float
    frequency: float
    damping: float
    turning = ("axis",)
    units: ClassVar = {"coupling": (1, 0), "frequency": (1, 0), "damping": (1, 0)}

    def enter(self, place, modulation):
        operator = along(self.axis, SPIN)
        return ep.Phonon(operator, coupling=self.coupling, frequency=self.frequency, damping=self.damping, **place)


@dataclass(frozen=True, kw_only=True)
class Spring(Term):
    """A spring, which also resists shear so that no mode is floppy, with exchange striction."""

    stiffness: float
    striction: float
    units: ClassVar = {"stiffness": (1, -2), "striction": (1, -1)}

    def enter(self, place, modulation):
        elastic = f"{self.stiffness!r} * (0.5 * stretch**2 + 0.2 * dot(u_j - u_i, u_j - u_i))"
        return ep.Bond(f"{elastic} + {self.striction!r} * stretch * dot(S_i, S_j)", **place)


@dataclass(frozen=True, kw_only=True)
class Friction(Term):
    """Gilbert damping of the dipole. With hbar = 1 it has no unit."""

    matrix: np.ndarray
    turning = ("matrix",)

    def enter(self, place, modulation):
        return ep.Gilbert("S", matrix=self.matrix.tolist(), **place)


# The magnet


class State(NamedTuple):
    """A state of the magnet as it was first described, site by site."""

    positions: np.ndarray  # (sites, 3)
    period: np.ndarray  # (d, 3): the Cartesian vectors along which it repeats
    amplitudes: np.ndarray  # (sites, N), complex
    phonons: np.ndarray  # (sites, 1), complex
    displacements: np.ndarray  # (sites, 3)
    momenta: np.ndarray  # (sites, 3)


@dataclass(frozen=True)
class Frame:
    """How an entry's numbers follow from those of the first description: r -> length * rotation @ r + origin."""

    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    length: float = 1.0
    energy: float = 1.0
    spin_basis: np.ndarray | None = None  # (N, N): the V of the user's own matrices V S V*


@dataclass(frozen=True, kw_only=True)
class Magnet:
    """A periodic magnet, in one of the ways in which it can be entered."""

    vectors: np.ndarray  # (d, 3): the chemical cell
    atoms: np.ndarray  # (atoms, 3): Cartesian
    period: np.ndarray  # (d, 3): the Cartesian vectors along which the whole lattice repeats
    spin: float
    mode: str
    terms: tuple[Term, ...]
    tesla: np.ndarray = field(default_factory=lambda: np.zeros(3))
    masses: np.ndarray | None = None  # (atoms,), if they move
    mode_damping: float = 0.0  # of the atoms' normal modes
    modulation: np.ndarray | None = None  # (3,): the Cartesian wave vector of the exchange's and anisotropy's strength
    temperature: float = 0.0
    open_axes: tuple[int, ...] = ()
    frame: Frame = Frame()

    @property
    def levels(self):
        return round(2 * self.spin + 1) if self.mode == "SU(N)" else 2

    def fractional(self, positions):
        return positions @ np.linalg.pinv(self.vectors)

    def has(self, kind):
        return any(isinstance(term, kind) for term in self.terms)

    def lattice(self):
        # A chain along x or a plane in xy is written with as few components as a user would give it.
        components = 1 + np.flatnonzero(np.abs(self.vectors).max(0)).max()
        return ep.Lattice(
            vectors=self.vectors[:, :components],
            basis=self.fractional(self.atoms),
            size=self.fractional(self.period).round().astype(int),
            periodic=[axis not in self.open_axes for axis in range(len(self.vectors))],
        )

    def site(self):
        if (basis := self.frame.spin_basis) is None:
            space = {"spin": self.spin}
        else:
            matrices = basis @ spin_matrices(self.levels) @ basis.conj().T
            space = {"dimension": self.levels, "operators": dict(zip(SPIN, matrices))}
        return ep.Site(**space, mode=self.mode)

    def place(self, ends):
        """The keywords that put a term on the site or the bond with these Cartesian `ends`."""
        cells = self.fractional(ends[:, None] - self.atoms)  # (ends, atoms, d)
        _, sublattices = np.nonzero(is_whole(cells))
        assert len(sublattices) == len(ends)
        if len(ends) == 1:
            return {"sublattices": sublattices.tolist()}
        offset = cells[1, sublattices[1]] - cells[0, sublattices[0]]
        return {"sublattices": sublattices.tolist(), "offsets": [offset.round().astype(int).tolist()]}

    def model(self):
        modulation = 1.0
        if self.modulation is not None:
            phase = 0.7 - float(self.modulation @ self.frame.origin)
            modulation = f"1 + 0.2 * cos({along(self.modulation, ('rx', 'ry', 'rz'))} + ({phase!r}))"
        terms = [term.enter(self.place(term.ends), modulation) for term in self.terms]
        if self.tesla.any():
            terms.append(ep.Field(self.tesla.tolist()))
        if self.masses is not None:
            terms.append(ep.Vibrations(mass=self.masses.tolist(), damping=self.mode_damping))
        return ep.Model(self.lattice(), self.site(), terms, bath=ep.Bath(self.temperature))

    def first_positions(self):
        """(sites, 3): where this entry's sites lie in the first description."""
        positions = self.lattice().positions()
        positions = np.pad(positions, [(0, 0), (0, 3 - positions.shape[1])])
        return (positions - self.frame.origin) @ self.frame.rotation / self.frame.length

    def sites_of(self, state):
        """(sites,): the site of `state` of which each of this entry's sites is a copy. All layers copy the one."""
        apart = (self.first_positions()[:, None] - state.positions) @ np.linalg.pinv(state.period)
        rows, sites = np.nonzero(is_whole(apart))
        assert rows.tolist() == list(range(len(apart)))
        return sites

    def enter_state(self, state):
        """(sites, params): the row Re c, Im c, Re a, Im a of each site, with u + i p in the last slots of a."""
        frame = self.frame
        sites = self.sites_of(state)
        axis = Rotation.from_matrix(frame.rotation).as_rotvec()
        unitary = expm(-1j * np.tensordot(axis, spin_matrices(self.levels), 1))
        if frame.spin_basis is not None:
            unitary = frame.spin_basis @ unitary
        c = state.amplitudes[sites] @ unitary.T
        # Each phonon term has a slot of its own, which is 0 on the other sublattices.
        owners = [self.place(term.ends)["sublattices"][0] for term in self.terms if isinstance(term, SitePhonon)]
        sublattices = np.arange(len(sites)) % len(self.atoms)
        a = state.phonons[sites] * (sublattices[:, None] == np.array(owners, int))
        if self.masses is not None:
            motion = state.displacements * frame.length + 1j * state.momenta / frame.length
            a = np.hstack([a, motion[sites] @ frame.rotation.T])
        return torch.tensor(np.hstack([c.real, c.imag, a.real, a.imag]))

    def enter_wave_vectors(self, Q):
        """(n, d) in this entry's reciprocal units, from Cartesian (n, 3) of the first description."""
        return (Q @ self.frame.rotation.T / self.frame.length) @ self.vectors.T / (2 * np.pi)

    def first_wave_vectors(self, q):
        """The inverse of `enter_wave_vectors`."""
        return 2 * np.pi * q @ np.linalg.pinv(self.vectors).T @ self.frame.rotation * self.frame.length


def random_state(magnet, rng):
    """Of a magnet as it was first described."""
    positions = magnet.first_positions()

    def normal(width):
        return rng.normal(size=(len(positions), width))

    amplitudes = normal(magnet.levels) + 1j * normal(magnet.levels)
    amplitudes /= np.linalg.norm(amplitudes, axis=1, keepdims=True)
    return State(positions, magnet.period, amplitudes, normal(1) + 1j * normal(1), 0.3 * normal(3), normal(3))


def bare_magnet(crystal, spin, mode):
    """The crystal on its magnetic cell, with no terms."""
    vectors, basis, size = (np.array(rows, float) for rows in CRYSTALS[crystal])
    return Magnet(
        vectors=vectors, atoms=basis @ vectors, period=size[:, None] * vectors, spin=spin, mode=mode, terms=()
    )


def shells(magnet):
    """The ends (2, 3) of one cell's bonds, each bond once, in lists by increasing length."""
    by_length = {}
    pairs = itertools.combinations_with_replacement(range(len(magnet.atoms)), 2)
    for (i, j), offset in itertools.product(pairs, itertools.product(range(-2, 3), repeat=len(magnet.vectors))):
        if i < j or offset > (0,) * len(offset):
            ends = np.array([magnet.atoms[i], magnet.atoms[j] + offset @ magnet.vectors])
            by_length.setdefault(round(np.linalg.norm(ends[1] - ends[0]), 6), []).append(ends)
    return [by_length[length] for length in sorted(by_length)]


def random_magnet(crystal, spin, mode, extras, seed):
    """A magnet without any symmetry but translations, and with the `extras` that are named.

    Every bond favours one collinear pattern along one easy axis, and the random parts only cant it. So the ground state
    fits the magnetic cell, has a gap, and is the same for every search, but for a translation.
    """
    rng = np.random.default_rng(seed)
    magnet = bare_magnet(crystal, spin, mode)
    easy_axis = Rotation.random(random_state=rng).apply([0, 0, 1])
    repeats = np.diag(magnet.fractional(magnet.period)).round()
    alternates = rng.integers(2, size=len(repeats)) * (repeats % 2 == 0)
    alternates[0] = 1  # an ordering vector of 0 would be the same in every cell and frame
    bonds = shells(magnet)[0] + (shells(magnet)[1] if crystal == "zigzag" else [])
    terms = []
    for ends in bonds:
        sign = (-1.0) ** (alternates @ magnet.place(ends)["offsets"][0])
        collinear = -sign * rng.uniform(0.7, 1.3) * (np.eye(3) + 0.8 * np.outer(easy_axis, easy_axis))
        terms.append(Exchange(ends=ends, matrix=collinear + rng.uniform(-0.15, 0.15, (3, 3))))
        if "atoms" in extras:
            terms.append(Spring(ends=ends, stiffness=rng.uniform(2, 4), striction=rng.uniform(0.2, 0.4)))
    for atom in magnet.atoms:
        ends = atom[None]
        if spin > 0.5:  # on a spin 1/2 it would be a constant
            matrix = rng.uniform(-0.07, 0.07, (3, 3))
            terms.append(Anisotropy(ends=ends, matrix=matrix + matrix.T))
        if "phonon" in extras:
            axis = rng.uniform(-0.6, 0.6, 3)
            terms.append(SitePhonon(ends=ends, axis=axis, coupling=0.3, frequency=rng.uniform(1.5, 3), damping=0.1))
        if "friction" in extras:
            root = rng.uniform(-0.25, 0.25, (3, 3))
            terms.append(Friction(ends=ends, matrix=root @ root.T + 0.02 * np.eye(3)))
    # One period of the modulation spans the lattice, so that all images of a site or a bond have the same strength.
    modulation = 2 * np.pi * np.linalg.pinv(magnet.period)[:, 0]
    return replace(
        magnet,
        terms=tuple(terms),
        tesla=rng.uniform(-1, 1, 3),
        masses=rng.uniform(0.7, 1.5, len(magnet.atoms)) if "atoms" in extras else None,
        mode_damping=0.05 if "mode damping" in extras else 0.0,
        modulation=modulation if "modulation" in extras else None,
    )


def symmetric_magnet(crystal, spin, mode, exchanges, z_factor):
    """A magnet with all the symmetry of its crystal: one XXZ exchange for each shell, with Jz = z_factor * J."""
    magnet = bare_magnet(crystal, spin, mode)
    terms = [
        Exchange(ends=ends, matrix=exchange * np.diag([1.0, 1.0, z_factor]))
        for exchange, shell in zip(exchanges, shells(magnet))
        for ends in shell
    ]
    return replace(magnet, terms=tuple(terms))


# The ways


def shear(magnet, rng):
    """(d, d): a random integer matrix of determinant -1 or 1 that is not the identity. It leaves open axes alone."""
    matrix = np.eye(len(magnet.vectors))
    axes = [axis for axis in range(len(matrix)) if axis not in magnet.open_axes]
    if len(axes) == 1:
        matrix[axes[0]] *= -1
        return matrix
    for _ in range(2):
        row, other = rng.choice(axes, 2, replace=False)
        matrix[row] += rng.choice([-1, 1]) * matrix[other]
    matrix[rng.choice(axes)] *= rng.choice([-1, 1])
    return matrix if not np.array_equal(matrix, np.eye(len(matrix))) else shear(magnet, rng)


def sheared_cell(magnet, rng):
    """Other vectors for the same lattice, of either hand. The atoms stay where they are, so some leave the cell."""
    return replace(magnet, vectors=shear(magnet, rng) @ magnet.vectors)


def sheared_supercell(magnet, rng):
    """Other rows for the same periodic box."""
    return replace(magnet, period=shear(magnet, rng) @ magnet.period)


def doubled_cell(magnet, rng):
    """A chemical cell of twice the size, which the box holds. Each atom and term has a copy in the other half."""
    supercell = magnet.fractional(magnet.period).round()
    # The new lattice is that of the cells n with an even n . parity. It must contain the rows of the supercell.
    choices = itertools.product((0, 1), repeat=len(supercell))
    parity = next(np.array(one) for one in choices if any(one) and not (supercell @ one % 2).any())
    step = magnet.vectors[parity.argmax()]
    copies = tuple(replace(term, ends=term.ends + step) for term in magnet.terms)
    return replace(
        magnet,
        vectors=magnet.vectors + np.outer(parity, step),
        atoms=np.vstack([magnet.atoms, magnet.atoms + step]),
        masses=None if magnet.masses is None else np.tile(magnet.masses, 2),
        terms=magnet.terms + copies,
    )


def in_three_dimensions(magnet, rng, layers=1):
    """A chain or a plane in a cell of three vectors, with this many uncoupled `layers` along the last one."""
    across = 3.7 * magnet.frame.length * null_space(magnet.vectors).T  # (3 - d, 3)
    repeats = np.ones((len(across), 1))
    repeats[-1:] = layers
    return replace(
        magnet, vectors=np.vstack([magnet.vectors, across]), period=np.vstack([magnet.period, repeats * across])
    )


def as_open_slab(magnet, rng):
    """A chain or a plane as the only layer of a solid with open faces."""
    added = tuple(range(len(magnet.vectors), 3))
    return replace(in_three_dimensions(magnet, rng), open_axes=magnet.open_axes + added)


def reversed_bonds(magnet, rng):
    return replace(magnet, terms=tuple(term.reversed() for term in magnet.terms))


def reordered_atoms(magnet, rng):
    """The atoms in another order, each as its image in some nearby cell; and the terms in another order."""
    order = np.roll(np.arange(len(magnet.atoms)), 1)
    cells = rng.integers(-1, 2, (len(order), len(magnet.vectors)))
    cells[:, list(magnet.open_axes)] = 0
    return replace(
        magnet,
        atoms=magnet.atoms[order] + cells @ magnet.vectors,
        masses=None if magnet.masses is None else magnet.masses[order],
        terms=tuple(magnet.terms[n] for n in rng.permutation(len(magnet.terms))),
    )


def shifted_origin(magnet, rng):
    shift = rng.uniform(-0.5, 0.5, len(magnet.vectors)) @ magnet.vectors
    return replace(
        magnet,
        atoms=magnet.atoms + shift,
        terms=tuple(replace(term, ends=term.ends + shift) for term in magnet.terms),
        frame=replace(magnet.frame, origin=magnet.frame.origin + shift),
    )


def own_matrices(magnet, rng):
    """The spin as a bare site with the user's own Sx, Sy and Sz, in a random basis."""
    return replace(magnet, frame=replace(magnet.frame, spin_basis=unitary_group.rvs(magnet.levels, random_state=rng)))


def turned_frame(magnet, rng):
    rotation = Rotation.random(random_state=rng).as_matrix()
    return replace(
        magnet,
        vectors=magnet.vectors @ rotation.T,
        atoms=magnet.atoms @ rotation.T,
        period=magnet.period @ rotation.T,
        terms=tuple(term.turned(rotation) for term in magnet.terms),
        tesla=rotation @ magnet.tesla,
        modulation=None if magnet.modulation is None else rotation @ magnet.modulation,
        frame=replace(magnet.frame, rotation=rotation @ magnet.frame.rotation, origin=rotation @ magnet.frame.origin),
    )


def in_units(magnet, energy, length):
    """Energies and lengths times these factors. With hbar = 1, a mass is 1 / (energy length^2)."""
    frame = magnet.frame
    return replace(
        magnet,
        vectors=magnet.vectors * length,
        atoms=magnet.atoms * length,
        period=magnet.period * length,
        terms=tuple(term.in_units(energy, length) for term in magnet.terms),
        tesla=magnet.tesla * energy,
        temperature=magnet.temperature * energy,
        mode_damping=magnet.mode_damping * energy,
        masses=None if magnet.masses is None else magnet.masses / (energy * length**2),
        modulation=None if magnet.modulation is None else magnet.modulation / length,
        frame=replace(frame, energy=frame.energy * energy, length=frame.length * length, origin=frame.origin * length),
    )


def other_energy_unit(magnet, rng):
    """As from meV to eV, or to micro-eV."""
    return in_units(magnet, float(rng.choice([1e-3, 1e3])), 1.0)


def other_length_unit(magnet, rng):
    """As from angstrom to nm, or to pm."""
    return in_units(magnet, 1.0, float(rng.choice([0.1, 100])))


WAYS = (
    sheared_cell,
    sheared_supercell,
    doubled_cell,
    in_three_dimensions,
    as_open_slab,
    reversed_bonds,
    reordered_atoms,
    shifted_origin,
    own_matrices,
    turned_frame,
    other_energy_unit,
    other_length_unit,
)


def entered(magnet, ways, seed=0):
    """The magnet after each of the `ways` in turn."""
    rng = np.random.default_rng(seed)
    for way in ways:
        magnet = way(magnet, rng)
    return magnet
