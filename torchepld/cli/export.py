"""torchepld export."""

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
from ..results.dataset import write_netcdf
from ..results.folder import replacing, write_table
from ..results.geometry import Geometry
from ..results.results import Results, load, with_parameters
from ..results.vtk import collection_text, write_vtu

PACKAGES = {"netcdf": ("xarray", "h5netcdf", "h5py"), "vtk": ("meshio",), "ovf": ()}
NO_DIPOLE = 1e-9  # what rounding leaves of a spin that points nowhere


class Frame(NamedTuple):
    """One member at one time."""

    name: str
    time: float
    sites: np.ndarray  # (n,): their numbers
    state: np.ndarray  # (n, params)


def main(arguments: Namespace, began: float) -> int:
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
    pictures = [name for name in formats if name != "netcdf"]
    if pictures and results._geometry is None:
        raise InputError(str(folder), "its checkpoint and run.toml do not say where the sites are. Use --to netcdf.")
    out = _make_folder(Path(arguments.out) if arguments.out else folder / "export")

    written = []
    if "netcdf" in formats:
        with replacing(out / "results.nc") as file:
            write_netcdf(results, Path(file.name))
        written.append("results.nc")
    if pictures:
        written += _write_states(results, members, pictures, arguments.snapshots, out)
    shown = ", ".join(written if len(written) <= 6 else [*written[:4], f"and {len(written) - 4} more files"])
    print(f"Wrote {shown} to {out}, from step {results.step}{'' if results.finished else ' of an unfinished run'}.")
    return 0


def _make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError("--out", f"{path} cannot be made: {error.strerror}. Choose another folder.") from None
    return path


def _geometry_from_run_file(folder: Path, results: Results) -> Geometry | None:
    """The first release kept only a hash of a long basis."""
    if not (folder / "run.toml").is_file():
        return None
    lattice = read_run_file(folder / "run.toml").model.lattice
    if lattice.sites != results.state.shape[1]:
        return None
    return Geometry.of(lattice)


def _frames(results: Results, member: int, with_snapshots: bool) -> Iterator[Frame]:
    """The last state, then the snapshots. Names have the member's number if there are several."""
    total, sites, _ = results.state.shape
    tag = f"_m{member:0{len(str(total - 1))}}" if total > 1 else ""
    yield Frame(f"state{tag}", results.step * results._header.dt, np.arange(sites), results.state[member].numpy())
    if with_snapshots and (snapshots := results.snapshots):
        for number, time in enumerate(snapshots["time"]):
            yield Frame(f"snapshot{tag}_{number:06}", time, snapshots["sites"], snapshots["state"][number, member])


def _write_states(results: Results, members: list[int], formats: list[str], snapshots: bool, out: Path) -> list[str]:
    geometry, written = results._geometry, []
    assert geometry is not None
    positions, axes = geometry.positions(), geometry.lattice.grid_axes @ geometry.vectors
    for member in tqdm(members, desc="members", delay=2, leave=False, disable=None):
        frames = list(_frames(results, member, snapshots))
        for frame in frames:
            spins = results._dipoles(frame.state, frame.sites, member)
            if "vtk" in formats:
                fields = {"spin": spins, "spin_length": np.linalg.norm(spins, axis=1), "state": frame.state}
                fields |= {"site": frame.sites, "sublattice": frame.sites % len(geometry.basis)}
                with replacing(out / f"{frame.name}.vtu") as file:
                    write_vtu(Path(file.name), positions[frame.sites], fields)
                written.append(f"{frame.name}.vtu")
            if "ovf" in formats and np.array_equal(frame.sites, np.arange(geometry.sites)):
                about = f"torchepld member {member} at time {frame.time:.12g}"
                with replacing(out / f"{frame.name}.ovf") as file:
                    file.write(ovf_bytes(_directions(spins), axes, geometry.size, about))
                written.append(f"{frame.name}.ovf")
            elif "ovf" in formats:
                warn("The snapshots hold only record.sites, and OVF needs every site. They are not written as OVF.")
        if "vtk" in formats and frames[1:]:
            name = f"{frames[0].name.replace('state', 'snapshots')}.pvd"
            with replacing(out / name) as file:
                file.write(collection_text({f"{frame.name}.vtu": frame.time for frame in frames[1:]}).encode())
            written.append(name)
    if len(results.state) > 1:
        write_table(out / "members.csv", _member_table(results))
        written.append("members.csv")
    return written


def _directions(spins: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(spins, axis=1, keepdims=True)
    return np.divide(spins, lengths, out=np.zeros_like(spins), where=lengths > NO_DIPOLE)


def _member_table(results: Results) -> pd.DataFrame:
    """What the number in a file's name stands for."""
    numbers = np.arange(len(results.state))
    points, members = np.divmod(numbers, results._header.ensembles)
    return with_parameters(pd.DataFrame({"member": members, "number": numbers}), results._header.swept, points)
