"""`Results`: the tables and arrays of a run, all made from its checkpoint, and the files that hold them.

A sweep point is one combination of the swept parameters' values. Each has `ensembles` members, which are independent
copies of the lattice. The rows of every stored array are the members, one point after another.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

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
from .folder import replacing, write_npz, write_table
from .geometry import Geometry, Kinds
from .header import Header
from .reweighted import reweighted_table
from .swap_rates import swap_table

if TYPE_CHECKING:
    from xarray import Dataset

# One number or several. A text is a formula without parameters, such as "10 * kB".
Numbers = float | str | Sequence[float | str] | np.ndarray | torch.Tensor


class _SpectrumPiece(NamedTuple):
    """The stored spectrum of consecutive sweep points that have equally many members."""

    first_point: int
    stored: Stored
    members_per_point: int


class Results:
    """The measurements and the last state of a run. `Simulation.run` and `load` return it.

    For averages with their errors see `thermodynamics`, for the course in time `series`, and for S(q, omega)
    `spectrum` and `intensity`. Read `doubts` before you rely on any of them. Values are per site, and a table starts
    with the swept parameters. docs/outputs.md lists the columns.

    Args:
        checkpoint: What the run has stored. To get the results in a folder, call `load` instead.

    >>> results = Simulation.from_file("relaxation", {"run.steps": 10}).run()
    >>> results.finished, tuple(results.state.shape)
    (True, (1, 100, 16))
    """

    def __init__(self, checkpoint: Checkpoint[Header]) -> None:
        self._header = checkpoint.header
        self._parts = checkpoint.parts
        # A rank other than 0 holds only some of the sweep's members.
        self._first_member = self._header.first_member
        self._member_count = len(self._parts["averages"].arrays["origin"])
        # For each sweep point that has members here, the slice of their rows.
        self._points = members_by_point(self._member_count, self._header.ensembles, self._first_member)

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
        """(ensembles, sites, params) at `step`. In a sweep, the first axis holds the members of all points in turn."""
        stored_state = self._parts["state"].arrays["values"]  # the params are followed by the noise filters' states
        return torch.from_numpy(stored_state[..., : self._header.layout.params])

    @property
    def _geometry(self) -> Geometry | None:
        return self._header.geometry

    @cached_property
    def _kinds(self) -> Kinds:
        """What reads expectations from this run's states."""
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
        dipoles = self._kinds.dipoles(state, sites)
        occupied = self._parts["series"].arrays.get("occupied")  # (members, sites), stored only if there are vacancies
        if occupied is None or members is None:
            return dipoles

        mask = occupied[members][..., sites, None]  # (sites, 1), or (members, sites, 1)
        # The state may have further axes before the sites, such as that of the snapshots.
        while mask.ndim < dipoles.ndim:
            mask = np.expand_dims(mask, -3)
        return dipoles * mask

    @cached_property
    def series(self) -> pd.DataFrame:
        """One row per member and recorded step, with its `member`, `step` and `time`, and then the observables."""
        stored = self._parts["series"]
        names = stored.metadata["names"]
        steps = np.array(stored.metadata["steps"], np.int64)
        values = stored.arrays.get("values", np.zeros(0))  # (members, steps, names), unless nothing is recorded yet
        member_of_row = self._first_member + np.arange(self._member_count).repeat(len(steps))  # over the whole sweep

        table = pd.DataFrame(values.reshape(-1, len(names)), columns=names)
        table.insert(0, "member", member_of_row % self._header.ensembles)
        table.insert(1, "step", np.tile(steps, self._member_count))
        table.insert(2, "time", table["step"] * self._header.dt)
        return with_parameters(table, self._header.swept, member_of_row // self._header.ensembles)

    @cached_property
    def _estimates(self) -> dict[int, Estimates]:
        """The thermodynamics of each sweep point that has samples."""
        averages = self._parts["averages"]
        return estimates_by_point(averages, self._header.ensembles, self._header.sites, self._first_member)

    @property
    def _is_warm(self) -> bool:
        return any(estimate.warm for estimate in self._estimates.values())

    @cached_property
    def thermodynamics(self) -> pd.DataFrame:
        """One row per sweep point, of averages and their errors. It is empty while the run is still thermalising."""
        return thermodynamics_table(self._estimates, self._header.swept)

    def reweight(self, temperatures: Numbers | Mapping[str, object]) -> pd.DataFrame:
        """The thermodynamics at other temperatures, by Ferrenberg and Swendsen's histogram reweighting:

            <X>(T') = <X w> / <w>,    w = exp(-(1/T' - 1/T) H)

        Use it to draw a smooth curve between the temperatures of a sweep, or to find a peak. It reaches about
        T / sqrt(sites * heat capacity) far. Beyond that a warning follows, and a run at a nearer temperature is needed.

        Args:
            temperatures: The T', all above 0: one, a list, or a range that is written as under [parameters].

        Returns:
            A row for each temperature and each value of the other swept parameters. It comes from the
            `sampled_temperature` T with the largest `overlap` <w>^2 / <w^2>, and has that point's Hamiltonian.

        >>> import torchepld as ep
        >>> model = ep.Model(ep.Lattice("chain", 1), ep.Site(0.5), [ep.Onsite("Sz"), ep.Gilbert("S")], bath=ep.Bath(1))
        >>> results = ep.Simulation(model, ep.Run(thermalize=2000, steps=20_000, ensembles=16)).run()
        >>> results.reweight([0.9, 1.1])["sampled_temperature"].tolist()
        [1.0, 1.0]
        """
        targets = axis(temperatures, "temperatures")
        if targets.min() <= 0:
            raise InputError("temperatures", f"{targets.min():g} is not positive. Give temperatures above 0.")
        return reweighted_table(
            self._parts["averages"], self._points, self._estimates, self._header.swept, self._header.sites, targets
        )

    def _sampled_part(self, name: str) -> Stored | None:
        """A recorder's data, or None unless the run has that recorder, and there are samples and members here."""
        stored = self._parts.get(name)
        if stored and stored.metadata["count"] and self._points:
            return stored
        return None

    @cached_property
    def profiles(self) -> pd.DataFrame | None:
        """One row per sweep point and layer, if `record.profiles` has been sampled."""
        stored = self._sampled_part("profiles")
        if stored is None:
            return None
        tables = [pd.DataFrame(profile_columns(stored, members)) for members in self._points.values()]
        point_of_row = np.repeat(list(self._points), len(tables[0]))
        return with_parameters(pd.concat(tables, ignore_index=True), self._header.swept, point_of_row)

    @cached_property
    def swap_rates(self) -> pd.DataFrame | None:
        """With `run.tempering`, one row for each pair of neighbours that has tried to swap."""
        stored = self._parts.get("tempering")
        if stored is None:
            return None
        table, point_of_row = swap_table(stored, self._header)
        return with_parameters(table, self._header.swept, point_of_row)

    @property
    def doubts(self) -> list[str]:
        """Why some sweep points should not be trusted yet, with one sentence for each reason."""
        sentences = []
        for point, estimate in self._estimates.items():
            for doubt in estimate.doubts:
                sentences.append(self._doubt_sentence(point, doubt))
        for piece in self._spectrum_pieces():
            for point_in_piece, doubt in spectrum_doubts(piece.stored, piece.members_per_point):
                sentences.append(self._doubt_sentence(piece.first_point + point_in_piece, doubt))
        return sentences

    def _doubt_sentence(self, point: int, doubt: str) -> str:
        swept = self._header.swept
        subject = f"The point {point_label(swept, point)}" if swept else "The run"
        return f"{subject} {doubt}."

    def _spectrum_pieces(self) -> list[_SpectrumPiece]:
        """The stored spectrum as one piece, or point by point on a rank that begins or ends within a sweep point."""
        stored = self._sampled_part("spectrum")
        if stored is None:
            return []

        ensembles = self._header.ensembles
        has_whole_points = self._first_member % ensembles == 0 and self._member_count % ensembles == 0
        if has_whole_points:
            return [_SpectrumPiece(self._first_member // ensembles, stored, ensembles)]

        pieces = []
        for point, members in self._points.items():
            arrays = {key: array[members] for key, array in stored.arrays.items()}
            pieces.append(_SpectrumPiece(point, Stored(arrays, stored.metadata), members.stop - members.start))
        return pieces

    @cached_property
    def spectrum(self) -> dict[str, np.ndarray] | None:
        """The dynamical structure factors as measured, or None if there are none yet. See also `intensity`.

        It has `q` and `omega` and, per channel X, X and X_err (points, q, omega), X_elastic and X_static (points, q).
        """
        spectra = [spectrum_arrays(piece.stored, piece.members_per_point) for piece in self._spectrum_pieces()]
        if not spectra:
            return None
        if len(spectra) == 1:
            return spectra[0]

        joined = {}
        for key, array in spectra[0].items():
            is_common_axis = key in ("q", "omega")
            joined[key] = array if is_common_axis else np.concatenate([spectrum[key] for spectrum in spectra])
        return joined

    def intensity(self, channel: str, factor: str = "classical") -> np.ndarray:
        """One channel of the spectrum, with a factor that corrects for how the bath populates the modes.

        A classical bath gives every harmonic mode the energy T, so its measured weight is proportional to T / omega.

        Args:
            channel: One of those that the run's `Spectrum` has measured.
            factor: "classical" multiplies by omega / T, which takes that weight out. "quantum" multiplies by
                (omega / T) / (1 - exp(-omega / T)), which puts the Bose factor 1 + n_B in its place, as in an
                experiment. "none" leaves the spectrum as it is. With quantum noise, the energy that it gives a mode
                stands for T in the factor omega / T.

        Returns:
            (points, q, omega), at the `q` and `omega` of `spectrum`.
        """
        if self.spectrum is None:
            raise InputError("spectrum", "this run has none. Add one, with enough run.steps for its resolution.")
        channels = self._parts["spectrum"].metadata["channels"]
        if channel not in channels:
            raise InputError("channel", f"{channel!r} was not measured. {suggest(channel, channels)}")

        kind = inputs.choice(factor, "factor", FACTORS)
        noise = self._parts["averages"].metadata.get("noise", "classical")
        estimates = list(self._estimates.values())
        return self.spectrum[channel] * statistical_factor(kind, self.spectrum["omega"], estimates, noise)

    def powder(self, channel: str = "neutron", factor: str = "quantum") -> pd.DataFrame:
        """The intensity of a powder: its average over the directions of q, on each sphere of `spectrum.radii`.

        Args:
            channel: As in `intensity`.
            factor: As in `intensity`.

        Returns:
            `Q`, `omega` and the `intensity`, with one row for each sweep point, radius and energy.
        """
        intensity = self.intensity(channel, factor)
        assert self.spectrum is not None  # or `intensity` would have raised
        metadata = self._parts["spectrum"].metadata
        averages = powder_average(intensity, metadata)  # (points, radii, omega)

        points, radii, omega = np.meshgrid(list(self._points), metadata["radii"], self.spectrum["omega"], indexing="ij")
        table = pd.DataFrame({"Q": radii.ravel(), "omega": omega.ravel(), "intensity": averages.ravel()})
        return with_parameters(table, self._header.swept, points.ravel())

    def cut(self, channel: str, omega: Numbers, factor: str = "classical") -> np.ndarray:
        """A cut through the intensity at constant energy.

        Args:
            channel: As in `intensity`.
            omega: One energy, or the ends (low, high) of a range over which to take the mean.
            factor: As in `intensity`.

        Returns:
            (points, q), or (points, nu, nv) if the wave vectors span a plane.
        """
        intensity = self.intensity(channel, factor)
        assert self.spectrum is not None  # or `intensity` would have raised
        energies = inputs.items(omega)
        if len(energies) not in (1, 2):
            raise InputError("omega", "expected one energy, or the two ends of a range.")

        values = energy_cut(intensity, self.spectrum["omega"], *energies)  # (points, q)
        q_shape = self._parts["spectrum"].metadata.get("plane", [-1])
        return values.reshape(len(values), *q_shape)

    @property
    def _powder_table(self) -> pd.DataFrame | None:
        """Of the channel "neutron", or else the first, with the factor that the run asked for."""
        if self.spectrum is None:
            return None
        metadata = self._parts["spectrum"].metadata
        if "radii" not in metadata:
            return None
        channel = "neutron" if "neutron" in metadata["channels"] else metadata["channels"][0]
        return self.powder(channel, metadata["factor"])

    def to_xarray(self) -> "Dataset":
        """All results as one `xarray.Dataset`, with an axis per swept parameter. docs/exporting.md lists the names."""
        from .dataset import to_xarray

        return to_xarray(self)

    @cached_property
    def snapshots(self) -> dict[str, np.ndarray] | None:
        """The states that `record.snapshots` has kept, or None if there are none.

        It has their `step` and `time`, the numbers of their `sites`, and `state` (snapshots, ensembles, sites, params).
        """
        stored = self._parts.get("snapshots")
        if not stored or not stored.arrays:
            return None
        steps = np.array(stored.metadata["steps"])
        state = stored.arrays["values"].swapaxes(0, 1)  # it is stored with the members first
        sites = np.array(stored.metadata["sites"] or range(state.shape[2]))  # they are listed only if some were chosen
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
    """All tables and arrays of a run."""
    with replacing(folder / "state.npy") as file:
        np.save(file, _for_c_order_file(results.state.numpy()))
    write_tables(results, folder)

    powder = results._powder_table
    if powder is not None:
        write_table(folder / "spectrum_powder.csv", powder)

    for name, arrays in (("spectrum", results.spectrum), ("snapshots", results.snapshots)):
        if arrays:
            with replacing(folder / f"{name}.npz") as file:
                write_npz(file, {key: _for_c_order_file(array) for key, array in arrays.items()})


def _for_c_order_file(array: np.ndarray) -> np.ndarray:
    """numpy saves an array in Fortran's order as such. It streams any other layout in C order, without a copy."""
    return np.ascontiguousarray(array) if array.flags.f_contiguous else array


def load(folder: str | Path) -> Results:
    """The results in a run folder, as far as the run has come.

    It needs no model and changes no file, so it can also look at a run that is still going on.

    Args:
        folder: What was given to `Simulation.run`, or as --out on the command line.

    Returns:
        The `Results` of the newest checkpoint there. If that is damaged, a warning follows, and the one before is used.

    >>> _ = Simulation.from_file("relaxation", {"run.steps": 10}).run("stored")
    >>> load("stored").step
    10
    """
    checkpoint = Store(Path(folder), Header).read()
    if checkpoint is None:
        raise InputError(str(folder), "there is no checkpoint here. Give the folder of a run.")
    return Results(checkpoint)
