"""The tables and arrays of a run, all made from its checkpoint."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..algebra import inputs
from ..energy.sweep import point_label
from ..errors import InputError, suggest, warn
from ..measure.profiles import profile_columns
from ..measure.recorders import Stored
from ..measure.spectrum import spectrum_arrays, spectrum_doubts, statistical_factor
from ..measure.tables import estimates_by_point, members_by_point, thermodynamics_table, with_parameters
from ..measure.thermodynamics import Estimates
from ..model.protocol import axis
from ..model.scattering_protocol import FACTORS
from ..scattering.cuts import energy_cut, powder_average
from .checkpoint import Checkpoint, Store
from .folder import replacing, write_table
from .geometry import Geometry, Kinds
from .header import Header
from .reweighted import reweighted_table
from .swap_rates import swap_table


class Results:
    """What `Simulation.run` and `load` return. Values are per site; docs/outputs.md lists the columns.

    >>> results = Simulation.from_file("relaxation", {"run.steps": 10}).run()
    >>> results.finished, tuple(results.state.shape)
    (True, (1, 100, 16))
    """

    def __init__(self, checkpoint: Checkpoint[Header]) -> None:
        self._header, self._parts = checkpoint.header, checkpoint.parts
        # A rank other than 0 holds only some members, from this one on.
        self._first = self._header.first_member
        self._rows = len(self._parts["averages"].arrays["origin"])
        self._points = members_by_point(self._rows, self._header.ensembles, self._first)

    def __repr__(self) -> str:
        return f"<Results at step {self.step} of {self._header.last_step}>"

    @property
    def step(self) -> int:
        """The steps taken, those of thermalisation included."""
        return self._header.step

    @property
    def finished(self) -> bool:
        """Whether the run has reached its last step."""
        return self.step >= self._header.last_step

    @property
    def state(self) -> torch.Tensor:
        """(ensembles, sites, params) at `step`."""
        return torch.from_numpy(self._parts["state"].arrays["values"][..., : self._header.layout.params])

    @property
    def _geometry(self) -> Geometry | None:
        return self._header.geometry

    @cached_property
    def _kinds(self) -> Kinds:
        if self._header.dipole_is_missing:
            warn(
                "This run was stored without the matrices Sx, Sy and Sz of site.operators, so what exports and "
                "textures show as those sites' spin is not <S>. Run the same again in its folder, which adds them."
            )
        return Kinds(self._header.kinds, self._header.layout)

    def _dipoles(
        self, state: np.ndarray, sites: np.ndarray | None = None, members: int | slice | None = None
    ) -> np.ndarray:
        """From (..., sites, params) to (..., sites, 3): <S>, or <G1>, <G2>, <G3> where no site has a dipole.

        `sites` are the numbers of the sites in `state`, if it has only some. Vacancies give 0, if `members` says whose
        state it is: one member, or a slice of them along the first axis.
        """
        sites = np.arange(state.shape[-2]) if sites is None else np.asarray(sites)
        dipoles, occupied = self._kinds.dipoles(state, sites), self._parts["series"].arrays.get("occupied")
        if occupied is None or members is None:
            return dipoles
        mask = occupied[members][..., sites, None]
        return dipoles * mask.reshape(*mask.shape[:-2], *[1] * (dipoles.ndim - mask.ndim), *mask.shape[-2:])

    @cached_property
    def series(self) -> pd.DataFrame:
        """One row per member and recorded step."""
        series, ensembles = self._parts["series"], self._header.ensembles
        names, steps = series.metadata["names"], np.array(series.metadata["steps"], np.int64)
        members = self._first + np.arange(self._rows).repeat(len(steps))
        table = pd.DataFrame(series.arrays.get("values", np.zeros(0)).reshape(-1, len(names)), columns=names)
        table.insert(0, "member", members % ensembles)
        table.insert(1, "step", np.tile(steps, self._rows))
        table.insert(2, "time", table["step"] * self._header.dt)
        return with_parameters(table, self._header.swept, members // ensembles)

    @cached_property
    def _estimates(self) -> dict[int, Estimates]:
        return estimates_by_point(self._parts["averages"], self._header.ensembles, self._header.sites, self._first)

    @property
    def _is_warm(self) -> bool:
        return any(row.warm for row in self._estimates.values())

    @cached_property
    def thermodynamics(self) -> pd.DataFrame:
        """One row per sweep point; empty while the run is still thermalising."""
        return thermodynamics_table(self._estimates, self._header.swept)

    def reweight(self, temperatures: Any) -> pd.DataFrame:
        """The thermodynamics at other `temperatures`, by Ferrenberg and Swendsen's histogram reweighting:

            <X>(T') = <X w> / <w>,    w = exp(-(1/T' - 1/T) H)

        There is a row for each temperature and each value of the other swept parameters. It comes from the
        `sampled_temperature` T with the largest `overlap` <w>^2 / <w^2>, and has that point's Hamiltonian.
        That reaches about T / sqrt(sites * heat capacity) far; beyond, a warning follows.

        >>> import torchepld as ep
        >>> model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [ep.Onsite("Sz"), ep.Gilbert("S")], bath=ep.Bath(1))
        >>> results = ep.Simulation(model, ep.Run(thermalize=2000, steps=20_000, ensembles=16)).run()
        >>> results.reweight([0.9, 1.1])["sampled_temperature"].tolist()
        [1.0, 1.0]
        """
        targets = axis(temperatures, "temperatures")
        if targets.min() <= 0:
            raise InputError("temperatures", f"{targets.min():g} is not positive. Give temperatures above 0.")
        averages, swept = self._parts["averages"], self._header.swept
        return reweighted_table(averages, self._points, self._estimates, swept, self._header.sites, targets)

    @cached_property
    def profiles(self) -> pd.DataFrame | None:
        """One row per sweep point and layer, if `record.profiles` has been sampled."""
        stored = self._parts.get("profiles")
        if not stored or not stored.metadata["count"] or not self._points:
            return None
        tables = [pd.DataFrame(profile_columns(stored, members)) for members in self._points.values()]
        points = np.repeat(list(self._points), len(tables[0]))
        return with_parameters(pd.concat(tables, ignore_index=True), self._header.swept, points)

    @cached_property
    def swap_rates(self) -> pd.DataFrame | None:
        """With `run.tempering`, one row for each pair of neighbours that has tried to swap."""
        if not (stored := self._parts.get("tempering")):
            return None
        table, points = swap_table(stored, self._header)
        return with_parameters(table, self._header.swept, points)

    @property
    def doubts(self) -> list[str]:
        """Why some sweep points should not be trusted yet."""
        swept = self._header.swept
        doubts = [(point, doubt) for point, row in self._estimates.items() for doubt in row.doubts]
        for first, share, ensembles in self._spectrum_shares():
            doubts += [(first + point, doubt) for point, doubt in spectrum_doubts(share, ensembles)]
        return [
            f"{'The point ' + point_label(swept, point) if swept else 'The run'} {doubt}." for point, doubt in doubts
        ]

    def _spectrum_shares(self) -> list[tuple[int, Stored, int]]:
        """The stored spectrum in parts whose points have equally many members: the first point, the part, how many."""
        stored, ensembles = self._parts.get("spectrum"), self._header.ensembles
        if not stored or not stored.metadata["count"] or not self._points:
            return []
        if self._first % ensembles == 0 and self._rows % ensembles == 0:
            return [(self._first // ensembles, stored, ensembles)]
        shares = []  # of a rank that begins or ends within a sweep point
        for point, members in self._points.items():
            arrays = {key: array[members] for key, array in stored.arrays.items()}
            shares.append((point, Stored(arrays, stored.metadata), members.stop - members.start))
        return shares

    @cached_property
    def spectrum(self) -> dict[str, np.ndarray] | None:
        """`q`, `omega` and, per channel X, X and X_err (points, q, omega), X_elastic and X_static (points, q)."""
        found = [spectrum_arrays(share, ensembles) for _, share, ensembles in self._spectrum_shares()]
        if len(found) < 2:
            return found[0] if found else None
        common = {key: found[0][key] for key in ("q", "omega")}
        return {key: np.concatenate([arrays[key] for arrays in found]) for key in found[0]} | common

    def intensity(self, channel: str, factor: str = "classical") -> np.ndarray:
        """(points, q, omega): a spectrum times omega / T ("classical"), the full "quantum" factor, or "none"."""
        if self.spectrum is None:
            raise InputError("spectrum", "this run has none. Add one, with enough run.steps for its resolution.")
        if channel not in (channels := self._parts["spectrum"].metadata["channels"]):
            raise InputError("channel", f"{channel!r} was not measured. {suggest(channel, channels)}")
        kind = inputs.choice(factor, "factor", FACTORS)
        noise = self._parts["averages"].metadata.get("noise", "classical")
        points = list(self._estimates.values())
        return self.spectrum[channel] * statistical_factor(kind, self.spectrum["omega"], points, noise)

    def powder(self, channel: str = "neutron", factor: str = "quantum") -> pd.DataFrame:
        """`Q`, `omega` and the `intensity`, averaged over each sphere of `spectrum.radii`, for each sweep point."""
        intensity, metadata = self.intensity(channel, factor), self._parts["spectrum"].metadata
        assert self.spectrum is not None
        averages = powder_average(intensity, metadata)
        points, radii, omega = np.meshgrid(list(self._points), metadata["radii"], self.spectrum["omega"], indexing="ij")
        table = pd.DataFrame({"Q": radii.ravel(), "omega": omega.ravel(), "intensity": averages.ravel()})
        return with_parameters(table, self._header.swept, points.ravel())

    def cut(self, channel: str, omega: Any, factor: str = "classical") -> np.ndarray:
        """(points, q), or (points, nu, nv) over a plane: the intensity at one energy, or its mean over (low, high)."""
        intensity, energies = self.intensity(channel, factor), inputs.items(omega)
        if len(energies) not in (1, 2):
            raise InputError("omega", "expected one energy, or the two ends of a range.")
        assert self.spectrum is not None
        found = energy_cut(intensity, self.spectrum["omega"], *energies)
        return found.reshape(len(found), *self._parts["spectrum"].metadata.get("plane", [-1]))

    @property
    def _powder_table(self) -> pd.DataFrame | None:
        """Of the channel "neutron", or else the first, with the factor that the run asked for."""
        if self.spectrum is None or "radii" not in (metadata := self._parts["spectrum"].metadata):
            return None
        channel = "neutron" if "neutron" in metadata["channels"] else metadata["channels"][0]
        return self.powder(channel, metadata["factor"])

    def to_xarray(self) -> Any:
        """All results as one `xarray.Dataset`, with an axis per swept parameter. docs/exporting.md lists the names."""
        from .dataset import to_xarray

        return to_xarray(self)

    @cached_property
    def snapshots(self) -> dict[str, np.ndarray] | None:
        """`step`, `time`, `sites` and `state` (snapshots, ensembles, sites, params)."""
        stored = self._parts.get("snapshots")
        if not stored or not stored.arrays:
            return None
        steps, state = np.array(stored.metadata["steps"]), stored.arrays["values"].swapaxes(0, 1)
        sites = np.array(stored.metadata["sites"] or range(state.shape[2]))
        return {"step": steps, "time": steps * self._header.dt, "sites": sites, "state": state}


def write_tables(results: Results, folder: Path) -> None:
    """The CSV files, which need neither the state nor the spectrum."""
    write_table(folder / "series.csv", results.series)
    write_table(folder / "thermodynamics.csv", results.thermodynamics)
    if results.profiles is not None:
        write_table(folder / "profiles.csv", results.profiles)
    if results.swap_rates is not None:
        write_table(folder / "tempering.csv", results.swap_rates)


def write_results(results: Results, folder: Path) -> None:
    with replacing(folder / "state.npy") as file:
        np.save(file, _in_c_order(results.state.numpy()))
    write_tables(results, folder)
    if (powder := results._powder_table) is not None:
        write_table(folder / "spectrum_powder.csv", powder)
    for name, arrays in (("spectrum", results.spectrum), ("snapshots", results.snapshots)):
        if arrays:
            with replacing(folder / f"{name}.npz") as file:
                np.savez(file, **{key: _in_c_order(array) for key, array in arrays.items()})  # type: ignore[arg-type]


def _in_c_order(array: np.ndarray) -> np.ndarray:
    """numpy streams any other layout in C order, without a copy."""
    return np.ascontiguousarray(array) if array.flags.f_contiguous else array


def load(folder: str | Path) -> Results:
    """The results in a run folder, as far as the run has come.

    >>> _ = Simulation.from_file("relaxation", {"run.steps": 10}).run("stored")
    >>> load("stored").step
    10
    """
    if not (checkpoint := Store(Path(folder), Header).read()):
        raise InputError(str(folder), "there is no checkpoint here. Give the folder of a run.")
    return Results(checkpoint)
