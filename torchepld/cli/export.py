"""torchepld export: write a run folder's results as netCDF, and its states as VTK or OVF files for viewers."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..algebra import inputs
from ..errors import InputError, warn
from ..io.extras import require
from ..io.ovf import ovf_bytes
from ..io.runfile import read_run_file
from ..measure.tables import with_parameters
from ..results.dataset import write_netcdf
from ..results.folder import replacing, write_table
from ..results.geometry import Geometry
from ..results.results import Results, load
from ..results.vtk import collection_text, write_vtu

PACKAGES = {"netcdf": ("xarray", "h5netcdf", "h5py"), "vtk": ("meshio",), "ovf": ()}  # what each format needs
NO_DIPOLE = 1e-9  # what rounding leaves of a spin that points nowhere
MAX_FILES_NAMED = 6  # in the closing message; a longer list is cut short
FILES_NAMED_IF_CUT = 4


class Frame(NamedTuple):
    """One member at one time."""

    name: str  # of its files, without the suffix
    time: float
    sites: np.ndarray  # (n,): their numbers
    state: np.ndarray  # (n, params)


def main(arguments: Namespace, began: float) -> int:
    """Check all that can fail before anything is written, and then write each format."""
    folder = Path(arguments.folder)
    formats = list(PACKAGES) if arguments.to == "all" else [arguments.to]
    for name in formats:
        for package in PACKAGES[name]:
            require(package, "export", f"--to {arguments.to}")

    results = load(folder)
    members = list(range(len(results.state)))
    if arguments.member is not None:
        members = [inputs.whole(arguments.member, "--member", 0, len(members) - 1)]
    if arguments.snapshots and not results.snapshots:
        raise InputError("--snapshots", "this run has none. Run it with record.snapshots, or leave the flag out.")
    if results._geometry is None:
        results._header = replace(results._header, geometry=_geometry_from_run_file(folder, results))
    state_formats = [name for name in formats if name != "netcdf"]
    if state_formats and results._geometry is None:
        raise InputError(str(folder), "its checkpoint and run.toml do not say where the sites are. Use --to netcdf.")
    out = _make_folder(Path(arguments.out) if arguments.out else folder / "export")

    written = []
    if "netcdf" in formats:
        with replacing(out / "results.nc") as file:
            write_netcdf(results, Path(file.name))
        written.append("results.nc")
    if state_formats:
        written += _write_states(results, members, state_formats, arguments.snapshots, out)
    unfinished = "" if results.finished else " of an unfinished run"
    print(f"Wrote {_files_text(written)} to {out}, from step {results.step}{unfinished}.")
    return 0


def _files_text(names: list[str]) -> str:
    if len(names) > MAX_FILES_NAMED:
        names = [*names[:FILES_NAMED_IF_CUT], f"and {len(names) - FILES_NAMED_IF_CUT} more files"]
    return ", ".join(names)


def _make_folder(path: Path) -> Path:
    """The output folder, made if it is missing."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError("--out", f"{path} cannot be made: {error.strerror}. Choose another folder.") from None
    return path


def _geometry_from_run_file(folder: Path, results: Results) -> Geometry | None:
    """Where the sites are, for a checkpoint that does not say. The first release kept only a hash of a long basis."""
    if not (folder / "run.toml").is_file():
        return None
    lattice = read_run_file(folder / "run.toml").model.lattice
    if lattice.sites != results.state.shape[1]:
        return None
    return Geometry.of(lattice)


def _frames(results: Results, member: int, with_snapshots: bool) -> Iterator[Frame]:
    """The last state, then the snapshots. Names have the member's number if there are several."""
    members, sites, _ = results.state.shape
    digits = len(str(members - 1))  # the same for all, so that the names sort
    tag = f"_m{member:0{digits}}" if members > 1 else ""
    last_time = results.step * results._header.dt
    yield Frame(f"state{tag}", last_time, np.arange(sites), results.state[member].numpy())

    snapshots = results.snapshots if with_snapshots else None
    if snapshots:
        for number, time in enumerate(snapshots["time"]):
            yield Frame(f"snapshot{tag}_{number:06}", time, snapshots["sites"], snapshots["state"][number, member])


def _write_states(results: Results, members: list[int], formats: list[str], snapshots: bool, out: Path) -> list[str]:
    """Write one file for each member, frame and format, and return the files' names."""
    geometry = results._geometry
    assert geometry is not None
    positions = geometry.positions()
    grid_axes = geometry.lattice.grid_axes @ geometry.vectors  # Cartesian
    written = []
    for member in tqdm(members, desc="members", delay=2, leave=False, disable=None):
        frames = list(_frames(results, member, snapshots))
        for frame in frames:
            spins = results._dipoles(frame.state, frame.sites, member)  # (n, 3)
            if "vtk" in formats:
                written.append(_write_vtk(out, frame, spins, positions, len(geometry.basis)))
            if "ovf" not in formats:
                continue
            if np.array_equal(frame.sites, np.arange(geometry.sites)):
                title = f"torchepld member {member} at time {frame.time:.12g}"
                with replacing(out / f"{frame.name}.ovf") as file:
                    file.write(ovf_bytes(_directions(spins), grid_axes, geometry.size, title))
                written.append(f"{frame.name}.ovf")
            else:
                warn("The snapshots hold only record.sites, and OVF needs every site. They are not written as OVF.")
        if "vtk" in formats and len(frames) > 1:
            written.append(_write_collection(out, frames))
    if len(results.state) > 1:
        write_table(out / "members.csv", _member_table(results))
        written.append("members.csv")
    return written


def _write_vtk(out: Path, frame: Frame, spins: np.ndarray, positions: np.ndarray, sublattices: int) -> str:
    """Write one frame as points with data, and return the file's name. `positions` are those of all sites."""
    fields = {
        "spin": spins,
        "spin_length": np.linalg.norm(spins, axis=1),
        "state": frame.state,
        "site": frame.sites,
        "sublattice": frame.sites % sublattices,
    }
    name = f"{frame.name}.vtu"
    with replacing(out / name) as file:
        write_vtu(Path(file.name), positions[frame.sites], fields)
    return name


def _write_collection(out: Path, frames: list[Frame]) -> str:
    """Write the index with which ParaView plays a member's snapshots in time, and return its name."""
    last_state, *snapshots = frames
    name = last_state.name.replace("state", "snapshots") + ".pvd"
    times = {f"{frame.name}.vtu": frame.time for frame in snapshots}
    with replacing(out / name) as file:
        file.write(collection_text(times).encode())
    return name


def _directions(spins: np.ndarray) -> np.ndarray:
    """(n, 3): unit vectors along the spins, and zero where a site has no dipole."""
    lengths = np.linalg.norm(spins, axis=1, keepdims=True)
    return np.divide(spins, lengths, out=np.zeros_like(spins), where=lengths > NO_DIPOLE)


def _member_table(results: Results) -> pd.DataFrame:
    """What the number in a file's name stands for: a sweep point's parameters, and a member of that point."""
    numbers = np.arange(len(results.state))
    points, members = np.divmod(numbers, results._header.ensembles)
    table = pd.DataFrame({"member": members, "number": numbers})
    return with_parameters(table, results._header.swept, points)
