"""Paths, planes and spheres of wave vectors."""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..algebra import inputs
from ..algebra.formula import CONSTANTS
from ..crystal.grid import allowed_wave_vectors
from ..crystal.lattice import Lattice
from ..crystal.primitive import PrimitiveCell
from ..energy.symmetry import crystal_primitive_cell, primitive_cell
from ..energy.system import System
from ..errors import InputError, suggest, warn
from ..model.scattering_protocol import Spectrum
from .neutron import cartesian, reduced, sphere
from .wavevectors import (
    FARTHEST_ZONE,
    MOST_WAVE_VECTORS,
    allowed,
    distance_along,
    is_allowed,
    nearest_allowed,
    read_q,
    steps_between,
)

COARSE_SPHERE = 0.1  # the root mean square error of |Q|, over the radius


class Path(NamedTuple):
    """The wave vectors (n, d), and the index and name of each named one."""

    q: np.ndarray
    labels: list[tuple[int, str]]


def standard_points(system: System, key: str) -> tuple[dict[str, np.ndarray], list[str]]:
    """The special points of the zone of the model's primitive cell, and the usual route through them.

    They follow Hinuma et al. 2017, with G for the zone centre. The route goes straight across where that convention
    has a break.
    """
    lattice = system.lattice
    primitive = primitive_cell(system)
    d = lattice.dimensions
    if d == 1:
        return {"G": np.zeros(1), "X": 0.5 / primitive.vectors[0]}, ["G", "X"]
    try:
        import seekpath
    except ImportError:
        raise InputError(key, "the usual points need seekpath: pip install seekpath. Or list the corners.") from None
    # seekpath's tolerance is a length, so the cell is brought to the size of a real one.
    cell = np.pad(lattice.vectors, [(0, 0), (0, 3 - lattice.vectors.shape[1])])
    cell = cell * 5 / np.linalg.norm(cell, axis=1).min()
    if d == 2:
        normal = np.cross(*cell)
        cell = np.vstack([cell, normal * math.e * np.linalg.norm(cell, axis=1).sum() / np.linalg.norm(normal)])
    basis = np.pad(lattice.crystal.basis, [(0, 0), (0, 3 - d)])
    species = _species(system, primitive)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a cell that is not primitive, whose units are the ones wanted
        found = seekpath.get_path_orig_cell((cell, basis, species), symprec=0.01)
    renamed = {name: name.replace("GAMMA", "G") for name in found["point_coords"]}
    points = {renamed[name]: np.round(q, 12) + 0.0 for name, q in found["point_coords"].items()}
    points = {name: q[:d] for name, q in points.items() if np.abs(q[d:]).sum() < 1e-9}
    route = [renamed[name] for leg in found["path"] for name in leg if renamed[name] in points]
    route = _without_repeats(route)
    if d == 2:  # the legs that leave the plane and come back add nothing
        route = [*dict.fromkeys(route), "G"]
    return points, route


def _species(system: System, primitive: PrimitiveCell) -> np.ndarray:
    """(atoms,): numbers from 1, with which a search for symmetry finds the model's primitive cell."""
    crystal = system.lattice.crystal
    names = [f"{species} without a spin" for species in crystal.species]
    for atom, site in zip(system.lattice.atom_of_sublattice, system.sites):
        names[atom] = f"{crystal.species[atom]} with {site._identity}"
    species = np.unique(names, return_inverse=True)[1]
    # If the terms have a longer period than the atoms do, only the model's own translations may join atoms.
    if len(primitive.centrings) < len(crystal_primitive_cell(system).centrings):
        species = np.unique(primitive.classes, return_inverse=True)[1]
    return species + 1


def _without_repeats(names: list[str]) -> list[str]:
    return [name for name, before in zip(names, [None, *names]) if name != before]


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"


def read_corners(system: System, value: Any, key: str) -> Path:
    """From "auto", a table of NAME = corner, or a list of corners, such tables, and names.

    A name is that of an earlier corner, or else of a standard point.
    """
    lattice = system.lattice
    entries = standard_points(system, key)[1] if _is_auto(value) else inputs.items(value)

    def is_name(entry: Any) -> bool:
        return isinstance(entry, str) and entry.rstrip("'").isidentifier() and entry not in CONSTANTS

    if not any(isinstance(entry, Mapping) or is_name(entry) for entry in entries):
        return _checked(Path(read_q(lattice, value, key), []), key)
    corners: list[tuple[str, np.ndarray]] = []
    for entry in entries:
        if is_name(entry):
            name = "G" if entry.upper() in ("GAMMA", "\u0393") else entry
            known = dict(corners)
            if entry not in known and name not in known:
                known = standard_points(system, key)[0] | known
            if entry not in known and name not in known:
                advice = 'Write "auto", or a list of points.' if isinstance(value, str) else suggest(entry, known)
                raise InputError(key, f"the point {entry!r} is unknown. {advice}")
            corners.append((entry, known[entry if entry in known else name]))
            continue
        for name, corner in (entry if isinstance(entry, Mapping) else {"": entry}).items():
            q = read_q(lattice, corner, f"{key}.{name}" if name else key)
            if len(q) != 1:
                raise InputError(key, f"{corner} is not one wave vector. Give each corner by itself.")
            corners.append((str(name), q[0]))
    labels = [(n, name) for n, (name, _) in enumerate(corners) if name]
    return _checked(Path(np.array([q for _, q in corners]), labels), key)


def _checked(corners: Path, key: str) -> Path:
    if len(corners.q) < 2:
        raise InputError(key, "a path needs two or more points. Add one, or use q.")
    return corners


def _join(corners: Path, counts: list[int], key: str) -> Path:
    """Each leg in its number of steps."""
    _refuse_many(sum(counts), key)
    legs = [np.linspace(a, b, count, endpoint=False) for a, b, count in zip(corners.q, corners.q[1:], counts)]
    places = np.cumsum([0, *counts]).tolist()
    return Path(np.concatenate([*legs, corners.q[-1:]]), [(places[n], name) for n, name in corners.labels])


def _refuse_many(count: int, key: str) -> None:
    if count > MOST_WAVE_VECTORS:
        raise InputError(key, f"it holds {count:.3g} wave vectors. Bring the corners closer: 1 is a whole zone.")


def allowed_path(system: System, value: Any, key: str) -> Path:
    """Every allowed wave vector on the straight lines through the corners."""
    lattice = system.lattice
    corners = read_corners(system, value, key)
    if _is_auto(value) and not (fits := is_allowed(lattice, corners.q)).all():
        points = {name: corners.q[n] for n, name in corners.labels}
        missing = ", ".join(dict.fromkeys(name for n, name in corners.labels if not fits[n]))
        route = _without_repeats([name for n, name in corners.labels if fits[n]])
        if len(route) < 2:
            raise InputError(key, f"the lattice allows none of the points {missing}. Change lattice.size.")
        warn(f"{key} leaves out {missing}, which a lattice of this size does not allow.")
        corners = Path(np.array([points[name] for name in route]), list(enumerate(route)))
    q = allowed(lattice, corners.q, key)
    return _join(Path(q, corners.labels), [steps_between(lattice, a, b) for a, b in itertools.pairwise(q)], key)


def smooth_path(system: System, value: Any, key: str, points: int) -> Path:
    """About `points` evenly spaced wave vectors through the corners."""
    lattice = system.lattice
    corners = read_corners(system, value, key)
    lengths = np.diff(distance_along(lattice.vectors, corners.q))
    return _join(corners, [max(1, round(points * length / max(lengths.sum(), 1e-300))) for length in lengths], key)


def plane_grid(lattice: Lattice, value: Any, key: str, points: int | None = None) -> tuple[np.ndarray, tuple[int, int]]:
    """The wave vectors (nu * nv, d) of a parallelogram, given by one corner and its two neighbours, and (nu, nv).

    Each edge has `points` of them, or without that every allowed one.
    """
    corners = read_q(lattice, value, key) if points else allowed(lattice, value, key)
    edges = corners[1:] - corners[0]
    if len(corners) != 3 or np.linalg.matrix_rank(edges) < 2:
        raise InputError(key, "a plane needs a corner and the far ends of two edges from it, not all on one line.")
    nu, nv = (points or 1 + steps_between(lattice, corners[0], end) for end in corners[1:])
    _refuse_many(nu * nv, key)
    shares = np.stack(np.meshgrid(np.linspace(0, 1, nu), np.linspace(0, 1, nv), indexing="ij"), -1)
    return corners[0] + shares.reshape(-1, 2) @ edges, (nu, nv)


def allowed_spheres(lattice: Lattice, radii: np.ndarray, directions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The allowed wave vectors next to evenly spread points on spheres: q (n, d), Q (n, 3), and each point's index.

    The index is (radii, directions). Across a plane or a chain every Q is allowed.
    """
    _refuse_many(len(radii) * directions, "spectrum.radii")
    ideal = (radii[:, None, None] * sphere(directions)).reshape(-1, 3)
    exact = reduced(lattice.vectors, ideal)
    if np.abs(exact).max() > FARTHEST_ZONE:
        raise InputError("spectrum.radii", f"{radii.max():g} is absurdly many zones out. Give |Q| in 1 / length.")
    q = nearest_allowed(lattice, exact)
    Q = cartesian(lattice.vectors, q)
    if lattice.dimensions < 3:
        Q += ideal - cartesian(lattice.vectors, exact)
    errors = np.linalg.norm(Q, axis=1).reshape(len(radii), -1) - radii[:, None]
    if (coarse := np.sqrt((errors**2).mean(1)) > COARSE_SPHERE * radii).any():
        warn(
            f"This lattice allows too few wave vectors near |Q| = {radii[coarse].max():g} for a good powder average. "
            "Raise lattice.size, or drop the smallest of spectrum.radii."
        )
    rounded = (Q * np.abs(lattice.vectors).max()).round(9) + 0.0
    _, first, index = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return q[first], Q[first], index.reshape(len(radii), directions)


def measured_wave_vectors(system: System, spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """A spectrum's q (n, d) and Cartesian Q (n, 3), and how they are laid out, for the checkpoint."""
    lattice = system.lattice
    layout: dict[str, Any] = {}
    if spectrum.radii is not None:
        radii = np.array(spectrum.radii)
        q, Q, index = allowed_spheres(lattice, radii, spectrum.directions)
        return q, Q, {"radii": radii.tolist(), "spheres": index.tolist()}
    if spectrum.path is not None:
        q, layout["labels"] = allowed_path(system, spectrum.path, "spectrum.path")
    elif spectrum.plane is not None:
        q, layout["plane"] = plane_grid(lattice, spectrum.plane, "spectrum.plane")
    else:
        q = allowed_wave_vectors(lattice) if spectrum.q is None else allowed(lattice, spectrum.q, "spectrum.q")
    return q, cartesian(lattice.vectors, q), layout
