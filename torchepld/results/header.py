"""What a stored run says of itself, and the JSON that holds it. docs/clusters.md gives the format.

Every later release must open formats 1 and 2. Whatever an older header lacks is supplied by `decode_header`, so no
other code needs to know which release wrote a folder. A change of layout raises FORMAT and is converted there too.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from ..algebra.operators import DIPOLES
from ..energy.state_layout import StateLayout
from ..errors import InputError
from ..model.protocol import INTEGRATORS
from .geometry import Geometry, SiteKind

FORMAT = 2
Json = dict[str, Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class ShareHeader:
    """Of the file that holds one rank's arrays. Every other header begins with the same fields.

    Attributes:
        step: The steps taken, those of thermalisation included.
        first_member: The member in the arrays' first row, counted over the whole sweep.
    """

    step: int
    first_member: int


@dataclass(frozen=True, kw_only=True, eq=False)
class StartHeader(ShareHeader):
    """Of start.npz, an initial state that was stopped half way. It has what resuming needs, and no more.

    Attributes:
        members: Those of the whole sweep, of which the arrays may hold only some.
        settings: By key of the run file, the values that must be the same for the run to be resumed.
        format: That of the file which was read. A file is always written in FORMAT.
    """

    stem: ClassVar[str] = "start"  # of the files' names

    members: int
    settings: Json
    format: int = FORMAT


@dataclass(frozen=True, kw_only=True, eq=False)
class Header(StartHeader):
    """Of checkpoint.npz. With the arrays, it is enough to make every table and figure without the model.

    Attributes:
        release: The version of torchepld that wrote it.
        last_step: The step at which the run is finished.
        dt: The time step.
        integrator: The scheme's name, as in `run.integrator`.
        ensembles: The members of each sweep point.
        sites: The sites of each member.
        layout: Where a site's numbers stand in the state that users see, which has no noise filters.
        kinds: The kind of site on each sublattice. A single one stands for all sublattices.
        energy_unit: Such as "meV", or "" if the model does not fix it.
        length_unit: Such as "Å", or "" if the model does not fix it.
        swept: The value of each swept parameter at each sweep point.
        vectors: (d, components), the lattice vectors, to which the wave vectors are reciprocal.
        geometry: Where the sites are. None for a long basis in format 1, which kept only a hash of it.
        ring: J, g and w at each sweep point, if the model is the ring whose exact solution the figures show.
        note: What there is to say about how the initial state was found.
        dipole_is_missing: Whether the user defined Sx, Sy and Sz, but the header is too old to hold them in `kinds`.
    """

    stem: ClassVar[str] = "checkpoint"

    release: str
    last_step: int
    dt: float
    integrator: str
    ensembles: int
    sites: int
    layout: StateLayout
    kinds: tuple[SiteKind, ...]
    energy_unit: str
    length_unit: str
    swept: dict[str, list[float]]
    vectors: np.ndarray
    geometry: Geometry | None
    ring: dict[str, list[float]] | None
    note: str
    dipole_is_missing: bool = False

    @property
    def is_monte_carlo(self) -> bool:
        """Whether a step is a sweep over the lattice, so that the run has no physical time."""
        return INTEGRATORS[self.integrator].monte_carlo

    @property
    def units(self) -> dict[str, str]:
        """The units of "energy" and "length", by those names."""
        return {"energy": self.energy_unit, "length": self.length_unit}


HeaderType = TypeVar("HeaderType", bound=StartHeader)


@dataclass(frozen=True)
class Share:
    """A `file` beside the checkpoint, which holds `count` members from the member `first` on."""

    file: str
    first: int
    count: int


@dataclass(frozen=True)
class Contents:
    """Which arrays a stored checkpoint has, and where they lie.

    Attributes:
        arrays: Their names, each as "part.key".
        facts: The metadata of each part, which is the state or one recorder's data.
        shares: The files that hold the arrays. There are none if the header's own file holds them.
    """

    arrays: tuple[str, ...]
    facts: dict[str, Json]
    shares: tuple[Share, ...]


def encode_header(header: ShareHeader, contents: Contents | None = None) -> Json:
    """The JSON of any of the three headers. A share has no `contents`, since the checkpoint lists them."""
    stored: Json = {"step": header.step, "first_member": header.first_member}
    if isinstance(header, StartHeader):
        stored |= {"format": FORMAT, "members": header.members, "settings": header.settings}
    if isinstance(header, Header):
        stored |= {
            "release": header.release,
            "last_step": header.last_step,
            "dt": header.dt,
            "integrator": header.integrator,
            "ensembles": header.ensembles,
            "sites": header.sites,
            "params": header.layout.params,
            "levels": header.layout.levels,
            "spin": header.kinds[0].spin,  # for readers of format 2 that know no kinds
            "kinds": [_encode_kind(kind) for kind in header.kinds],
            "units": header.units,
            "swept": header.swept,
            "vectors": header.vectors.tolist(),
            "lattice": _encode_geometry(header.geometry) if header.geometry else None,
            "ring": header.ring,
            "note": header.note,
        }
    if contents is not None:
        stored |= {
            "arrays": list(contents.arrays),
            "shares": [asdict(share) for share in contents.shares],
            "facts": contents.facts,
        }
    return stored


def decode_header(
    stored: Json, header_type: type[HeaderType], source: str, state_shape: Callable[[Contents], tuple[int, ...]]
) -> tuple[HeaderType, Contents]:
    """The header and the contents in the JSON that any release so far has written.

    Args:
        stored: The JSON.
        header_type: `Header` for a checkpoint, or `StartHeader` for a start.
        source: The file's name, for the error if its format is too new.
        state_shape: Finds the (members, sites, width) of the first stored state. It is called only for a header that
            does not state these sizes.
    """
    if stored["format"] > FORMAT:
        reason = f"it has format {stored['format']}, and this release reads up to {FORMAT}."
        raise InputError(source, f"{reason} Upgrade torchepld.")

    # Format 1 is always one file, with all members in it.
    shares = tuple(Share(share["file"], share["first"], share["count"]) for share in stored.get("shares", []))
    contents = Contents(tuple(stored["arrays"]), stored["facts"], shares)
    fields: Json = {
        "format": stored["format"],
        "step": stored["step"],
        "first_member": stored.get("first_member", 0),
        "members": stored.get("members") or state_shape(contents)[0],
        "settings": stored["settings"],
    }
    if header_type is StartHeader:
        return header_type(**fields), contents

    # Each entry that has a default here is missing from format 1, and may be missing from format 2.
    levels = stored["levels"]
    modes = (stored["params"] - StateLayout(levels).amplitude_count) // 2
    kinds = stored.get("kinds") or [{"spin": stored["spin"], "levels": levels, "mode": "SU(N)"}]
    units = stored.get("units", {})
    fields |= {
        "release": stored["release"],
        "last_step": stored["last_step"],
        "dt": stored["dt"],
        "integrator": stored.get("integrator") or stored["settings"].get("run.integrator", "rk4"),
        "ensembles": stored["ensembles"],
        "sites": stored.get("sites") or state_shape(contents)[1],
        "layout": StateLayout(levels, modes),
        "kinds": tuple(_decode_kind(kind) for kind in kinds),
        "energy_unit": units.get("energy", ""),
        "length_unit": units.get("length", ""),
        "swept": stored["swept"],
        "vectors": np.array(stored["vectors"], float),
        "geometry": _decode_geometry(stored.get("lattice") or _lattice_among_settings(stored)),
        "ring": stored["ring"],
        "note": stored.get("note") or "",
        "dipole_is_missing": _dipole_is_missing(kinds, stored["settings"]),
    }
    return header_type(**fields), contents


def _encode_kind(kind: SiteKind) -> Json:
    stored: Json = {"spin": kind.spin, "levels": kind.levels, "mode": kind.mode}
    if kind.dipole is not None:
        stored["dipole"] = {"real": kind.dipole.real.tolist(), "imag": kind.dipole.imag.tolist()}
    return stored


def _decode_kind(stored: Json) -> SiteKind:
    dipole = None
    if "dipole" in stored:
        dipole = np.array(stored["dipole"]["real"]) + 1j * np.array(stored["dipole"]["imag"])
    return SiteKind(stored["spin"], stored["levels"], stored["mode"], dipole)


def _dipole_is_missing(kinds: list[Json], settings: Json) -> bool:
    """The settings name the user's operators in every format, but hold only a hash of a large matrix."""
    if any("dipole" in kind for kind in kinds) or all(kind["spin"] for kind in kinds):
        return False
    site_tables = {key.partition(".")[0] for key in settings if key.startswith("site")}
    return any(all(f"{table}.operators.{name}" in settings for name in DIPOLES) for table in site_tables)


def _encode_geometry(geometry: Geometry) -> Json:
    return {
        "vectors": geometry.vectors.tolist(),
        "basis": geometry.basis.tolist(),
        "supercell": geometry.supercell.tolist(),
        "periodic": list(geometry.periodic),
    }


def _decode_geometry(lattice: Json) -> Geometry | None:
    if not isinstance(lattice["basis"], list):
        return None  # the settings hold only a hash of a long basis
    return Geometry(
        vectors=np.array(lattice["vectors"], float),
        basis=np.array(lattice["basis"], float),
        supercell=np.array(lattice["supercell"]),
        periodic=tuple(lattice["periodic"]),
    )


def _lattice_among_settings(stored: Json) -> Json:
    """The entry "lattice" for a header without one. Such a lattice is never a tilted supercell."""
    settings = stored["settings"]
    return {
        "vectors": stored["vectors"],
        "basis": settings["lattice.basis"],
        "supercell": np.diag(settings["lattice.size"]),
        "periodic": settings["lattice.periodic"],
    }
