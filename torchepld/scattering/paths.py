"""Paths, planes and spheres of wave vectors.

A *path* runs along straight *legs* between *corners*, which the user gives as numbers or as the names of the zone's
special points. Linear modes take evenly spaced wave vectors on it. A run takes those that its lattice allows.
"""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple, TypedDict, TypeGuard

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
from .wavevectors import MAX_ZONE, allowed, distance_along, is_allowed, nearest_allowed, read_q, steps_between

# Bounds a path, a plane or a set of spheres, so that a mistake of units is refused before it fills the memory.
MAX_WAVE_VECTORS = 2**22
# A sphere gets a warning if the root mean square error of |Q| on it exceeds this share of its radius.
MAX_RADIUS_ERROR = 0.1
# seekpath's tolerance is a length, so the cell's shortest vector is first scaled to that of a real one, in angstrom.
SEEKPATH_CELL_SIZE = 5
SEEKPATH_TOLERANCE = 0.01

Corner = tuple[str, np.ndarray]  # a name, which may be empty, and a wave vector (d,)


class Path(NamedTuple):
    """Wave vectors in order, some of which have names."""

    q: np.ndarray  # (n, d)
    labels: list[tuple[int, str]]  # the index and the name of each named one


class StandardPoints(NamedTuple):
    """The special points of a Brillouin zone."""

    points: dict[str, np.ndarray]  # each (d,), by its name
    route: list[str]  # the usual path through them


class Layout(TypedDict, total=False):
    """How a spectrum's wave vectors are arranged. These keys are stored with it."""

    labels: list[tuple[int, str]]  # of a path: as in `Path`
    plane: tuple[int, int]  # of a plane: the wave vectors along its two edges
    radii: list[float]  # of spheres
    spheres: list[list[int]]  # (radii, directions): the index of each point's wave vector


def standard_points(system: System, key: str) -> StandardPoints:
    """The special points of the zone of the model's primitive cell, and the usual route through them.

    They follow Hinuma et al. 2017, with G for the zone centre. The route goes straight across where that convention
    has a break.
    """
    lattice = system.lattice
    primitive = primitive_cell(system)
    dimensions = lattice.dimensions
    if dimensions == 1:
        return StandardPoints({"G": np.zeros(1), "X": 0.5 / primitive.vectors[0]}, ["G", "X"])
    try:
        import seekpath
    except ImportError:
        raise InputError(key, "the usual points need seekpath: pip install seekpath. Or list the corners.") from None

    basis = np.pad(lattice.crystal.basis, [(0, 0), (0, 3 - dimensions)])
    structure = (_cell_in_space(lattice), basis, _species(system, primitive))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a cell that is not primitive, whose units are the ones wanted
        standard = seekpath.get_path_orig_cell(structure, symprec=SEEKPATH_TOLERANCE)

    points = {}
    for name, coordinates in standard["point_coords"].items():
        q = np.round(coordinates, 12) + 0.0  # without rounding errors, and without -0.0
        if np.abs(q[dimensions:]).sum() < 1e-9:  # a plane has only the points that lie in it
            points[name.replace("GAMMA", "G")] = q[:dimensions]
    stops = [name.replace("GAMMA", "G") for leg in standard["path"] for name in leg]
    route = _without_repeats([name for name in stops if name in points])
    if dimensions == 2:  # the legs that leave the plane and come back add nothing
        route = [*dict.fromkeys(route), "G"]
    return StandardPoints(points, route)


def _cell_in_space(lattice: Lattice) -> np.ndarray:
    """(3, 3): the unit cell as seekpath takes it. A plane becomes a stack of planes."""
    cell = np.pad(lattice.vectors, [(0, 0), (0, 3 - lattice.vectors.shape[1])])
    cell = cell * SEEKPATH_CELL_SIZE / np.linalg.norm(cell, axis=1).min()
    if lattice.dimensions == 2:
        # The third vector is long, and no simple multiple of the others, so that the stack gains no symmetry by chance.
        normal = np.cross(*cell)
        stacking = normal * math.e * np.linalg.norm(cell, axis=1).sum() / np.linalg.norm(normal)
        cell = np.vstack([cell, stacking])
    return cell


def _species(system: System, primitive: PrimitiveCell) -> np.ndarray:
    """(atoms,): numbers from 1, with which a search for symmetry finds the model's primitive cell."""
    crystal = system.lattice.crystal
    names = [f"{species} without a spin" for species in crystal.species]
    for atom, site in zip(system.lattice.atom_of_sublattice, system.sites):
        names[atom] = f"{crystal.species[atom]} with {site._kind_signature}"
    species = np.unique(names, return_inverse=True)[1]
    # If the terms have a longer period than the atoms do, only the model's own translations may join atoms.
    if len(primitive.centrings) < len(crystal_primitive_cell(system).centrings):
        species = np.unique(primitive.classes, return_inverse=True)[1]
    return species + 1


def _without_repeats(names: list[str]) -> list[str]:
    """The `names`, less each that equals the one before it."""
    return [name for name, _ in itertools.groupby(names)]


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"


def _is_name(entry: object) -> TypeGuard[str]:
    """Whether an entry of a path names a point, as K' does. Other text, such as "1/3" or "pi", is a number."""
    return isinstance(entry, str) and entry.rstrip("'").isidentifier() and entry not in CONSTANTS


def read_corners(system: System, value: object, key: str) -> Path:
    """The corners of the user's path: "auto", a table of NAME = corner, or a list of corners, such tables, and names.

    A name is that of an earlier corner, or else of a standard point.
    """
    lattice = system.lattice
    entries = standard_points(system, key).route if _is_auto(value) else inputs.items(value)
    if not any(isinstance(entry, Mapping) or _is_name(entry) for entry in entries):
        return _with_two_or_more(Path(read_q(lattice, value, key), []), key)

    corners: list[Corner] = []
    for entry in entries:
        if _is_name(entry):
            corners.append((entry, _named_point(system, entry, corners, key, stands_alone=isinstance(value, str))))
            continue
        table = entry if isinstance(entry, Mapping) else {"": entry}
        for name, corner in table.items():
            q = read_q(lattice, corner, f"{key}.{name}" if name else key)
            if len(q) != 1:
                raise InputError(key, f"{corner} is not one wave vector. Give each corner by itself.")
            corners.append((str(name), q[0]))
    labels = [(index, name) for index, (name, _) in enumerate(corners) if name]
    return _with_two_or_more(Path(np.array([q for _, q in corners]), labels), key)


def _named_point(system: System, name: str, earlier: list[Corner], key: str, stands_alone: bool) -> np.ndarray:
    """(d,): the `earlier` corner or the standard point of that `name`. It `stands_alone` if it is the whole path."""
    standard_name = "G" if name.upper() in ("GAMMA", "\u0393") else name
    known = dict(earlier)
    # The standard points are looked up only if need be, since they take the optional seekpath.
    if name not in known and standard_name not in known:
        known = standard_points(system, key).points | known
    if name in known:
        return known[name]
    if standard_name in known:
        return known[standard_name]
    advice = 'Write "auto", or a list of points.' if stands_alone else suggest(name, known)
    raise InputError(key, f"the point {name!r} is unknown. {advice}")


def _with_two_or_more(corners: Path, key: str) -> Path:
    """The `corners`, if they are enough for a path."""
    if len(corners.q) < 2:
        raise InputError(key, "a path needs two or more points. Add one, or use q.")
    return corners


def _join(corners: Path, steps: list[int], key: str) -> Path:
    """The path through the `corners`, with each leg cut into its number of `steps`."""
    _refuse_too_many(sum(steps), key)
    legs = []
    for (start, end), count in zip(itertools.pairwise(corners.q), steps):
        legs.append(np.linspace(start, end, count, endpoint=False))
    index_of_corner = np.cumsum([0, *steps]).tolist()
    labels = [(index_of_corner[corner], name) for corner, name in corners.labels]
    return Path(np.concatenate([*legs, corners.q[-1:]]), labels)


def _refuse_too_many(count: int, key: str) -> None:
    if count > MAX_WAVE_VECTORS:
        raise InputError(key, f"it holds {count:.3g} wave vectors. Bring the corners closer: 1 is a whole zone.")


def allowed_path(system: System, value: object, key: str) -> Path:
    """Every allowed wave vector on the straight lines through the corners of the user's path."""
    lattice = system.lattice
    corners = read_corners(system, value, key)
    if _is_auto(value):  # the user did not choose these corners, so one that does not fit is no error
        corners = _allowed_corners(lattice, corners, key)
    q = allowed(lattice, corners.q, key)
    steps = [steps_between(lattice, start, end) for start, end in itertools.pairwise(q)]
    return _join(Path(q, corners.labels), steps, key)


def _allowed_corners(lattice: Lattice, corners: Path, key: str) -> Path:
    """The `corners`, which all have names, less those that the lattice does not allow. A warning names these."""
    fits = is_allowed(lattice, corners.q)
    if fits.all():
        return corners
    points = {name: corners.q[index] for index, name in corners.labels}
    missing = ", ".join(dict.fromkeys(name for index, name in corners.labels if not fits[index]))
    route = _without_repeats([name for index, name in corners.labels if fits[index]])
    if len(route) < 2:
        raise InputError(key, f"the lattice allows none of the points {missing}. Change lattice.size.")
    warn(f"{key} leaves out {missing}, which a lattice of this size does not allow.")
    return Path(np.array([points[name] for name in route]), list(enumerate(route)))


def smooth_path(system: System, value: object, key: str, points: int) -> Path:
    """About `points` evenly spaced wave vectors through the corners of the user's path."""
    corners = read_corners(system, value, key)
    lengths = np.diff(distance_along(system.lattice.vectors, corners.q))
    total_length = max(lengths.sum(), 1e-300)  # all corners may be the same
    steps = [max(1, round(points * length / total_length)) for length in lengths]
    return _join(corners, steps, key)


def plane_grid(
    lattice: Lattice, value: object, key: str, points: int | None = None
) -> tuple[np.ndarray, tuple[int, int]]:
    """The wave vectors (nu * nv, d) of a parallelogram, and their numbers (nu, nv) along its two edges.

    The user's `value` is one corner and its two neighbours. Each edge has `points` wave vectors, or without that every
    allowed one.
    """
    corners = read_q(lattice, value, key) if points else allowed(lattice, value, key)
    origin = corners[0]
    edges = corners[1:] - origin
    if len(corners) != 3 or np.linalg.matrix_rank(edges) < 2:
        raise InputError(key, "a plane needs a corner and the far ends of two edges from it, not all on one line.")
    nu = points or 1 + steps_between(lattice, origin, corners[1])
    nv = points or 1 + steps_between(lattice, origin, corners[2])
    _refuse_too_many(nu * nv, key)
    u, v = np.meshgrid(np.linspace(0, 1, nu), np.linspace(0, 1, nv), indexing="ij")
    return origin + np.stack([u, v], -1).reshape(-1, 2) @ edges, (nu, nv)


def allowed_spheres(lattice: Lattice, radii: np.ndarray, directions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The allowed wave vectors next to `directions` evenly spread points on a sphere of each of the `radii`.

    Returns:
        The distinct wave vectors as q (n, d) and as Q (n, 3), and (radii, directions) each point's index into them.
    """
    _refuse_too_many(len(radii) * directions, "spectrum.radii")
    ideal_Q = (radii[:, None, None] * sphere(directions)).reshape(-1, 3)
    ideal_q = reduced(lattice.vectors, ideal_Q)
    if np.abs(ideal_q).max() > MAX_ZONE:
        raise InputError("spectrum.radii", f"{radii.max():g} is absurdly many zones out. Give |Q| in 1 / length.")
    q = nearest_allowed(lattice, ideal_q)
    Q = cartesian(lattice.vectors, q)
    if lattice.dimensions < 3:  # across a plane or a chain every Q is allowed, so that part is kept as it is
        Q += ideal_Q - cartesian(lattice.vectors, ideal_q)

    errors = np.linalg.norm(Q, axis=1).reshape(len(radii), -1) - radii[:, None]
    is_coarse = np.sqrt((errors**2).mean(1)) > MAX_RADIUS_ERROR * radii
    if is_coarse.any():
        warn(
            f"This lattice allows too few wave vectors near |Q| = {radii[is_coarse].max():g} for a good powder "
            "average. Raise lattice.size, or drop the smallest of spectrum.radii."
        )

    # Many points round to the same wave vector, which is measured only once.
    rounded = (Q * np.abs(lattice.vectors).max()).round(9) + 0.0
    _, first, index = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return q[first], Q[first], index.reshape(len(radii), directions)


def measured_wave_vectors(system: System, spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray, Layout]:
    """A spectrum's q (n, d) and Cartesian Q (n, 3), and how they are laid out. By default they are all allowed ones."""
    lattice = system.lattice
    if spectrum.radii is not None:
        radii = np.array(spectrum.radii)
        q, Q, index = allowed_spheres(lattice, radii, spectrum.directions)
        return q, Q, Layout(radii=radii.tolist(), spheres=index.tolist())

    layout = Layout()
    if spectrum.path is not None:
        q, layout["labels"] = allowed_path(system, spectrum.path, "spectrum.path")
    elif spectrum.plane is not None:
        q, layout["plane"] = plane_grid(lattice, spectrum.plane, "spectrum.plane")
    elif spectrum.q is not None:
        q = allowed(lattice, spectrum.q, "spectrum.q")
    else:
        q = allowed_wave_vectors(lattice)
    return q, cartesian(lattice.vectors, q), layout
