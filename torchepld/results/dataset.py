"""A run's results as one xarray.Dataset, and as netCDF."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..io.extras import require

if TYPE_CHECKING:
    from pandas import DataFrame

    from .results import Results

# The names of axes and coordinates. A parameter or a column that has one of them gets a suffix.
RESERVED = (
    *("point", "member", "time", "step", "site", "sublattice", "position", "component", "param", "spin", "state"),
    *("q", "q1", "q2", "q3", "q_label", "omega", "snapshot", "snapshot_step", "snapshot_site", "layer"),
)


def to_xarray(results: "Results") -> Any:
    """Every variable starts with the sweep's axes. docs/exporting.md lists the names."""
    xarray = require("xarray", "export", "to_xarray")
    arrays = _Arrays(results)
    arrays.add_state()
    arrays.add_series()
    arrays.add_thermodynamics()
    arrays.add_profiles()
    arrays.add_spectrum()
    arrays.add_snapshots()
    header = results._header
    about = {"source": f"torchepld {header.release}", "step": results.step, "finished": int(results.finished)}
    about |= {f"{quantity}_unit": unit for quantity, unit in header.units.items() if unit}
    return xarray.Dataset(arrays.variables, arrays.coordinates, about)


class _Arrays:
    """Collects (axes, values) by name."""

    def __init__(self, results: "Results") -> None:
        self.results, self.ensembles = results, results._header.ensembles
        self.variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        self.coordinates: dict[str, Any] = {"member": np.arange(self.ensembles), "component": list("xyz")}
        self.swept = {name: np.asarray(values) for name, values in results._header.swept.items()}
        self.axes: dict[str, int] = {}
        self._lay_out_sweep()

    def _lay_out_sweep(self) -> None:
        """An axis per parameter; or, if a parameter repeats a value, one axis `point` over all combinations."""
        points = len(next(iter(self.swept.values()), [0]))
        if len(self.results.state) != points * self.ensembles:
            raise InputError("to_xarray", "these results are one rank's share. Call it on rank 0, or on load(folder).")
        taken = {*RESERVED, *self._measured(self.results.thermodynamics)}
        columns = {f"{name}_parameter" if name in taken else name: column for name, column in self.swept.items()}
        distinct = {name: np.array(list(dict.fromkeys(column.tolist()))) for name, column in columns.items()}
        if math.prod(map(len, distinct.values())) == points:
            self.axes = {name: len(values) for name, values in distinct.items()}
            self.coordinates |= distinct
        else:
            self.axes = {"point": points}
            self.coordinates |= {name: ("point", column) for name, column in columns.items()}

    def _measured(self, table: "DataFrame") -> list[str]:
        """Tables start with the swept parameters."""
        return list(table.columns[len(self.swept) :])

    def add(self, name: str, axes: tuple[str, ...], values: np.ndarray) -> None:
        """`values` is (points, *axes), or (points * members, ...) if the first of `axes` is the member."""
        members = (self.ensembles,) if axes[:1] == ("member",) else ()
        while name in self.variables or name in self.coordinates:
            name += "_"
        shape = (*self.axes.values(), *members, *values.shape[1:])
        self.variables[name] = (*self.axes, *axes), values.reshape(shape)

    def add_state(self) -> None:
        state = self.results.state.numpy()
        self.coordinates["site"] = sites = np.arange(state.shape[1])
        if geometry := self.results._geometry:
            self.coordinates["position"] = ("site", "component"), geometry.positions()
            self.coordinates["sublattice"] = "site", sites % len(geometry.basis)
        self.add("state", ("member", "site", "param"), state)
        self.add("spin", ("member", "site", "component"), self.results._dipoles(state, members=slice(None)))

    def add_series(self) -> None:
        series, rows = self.results.series, len(self.results.state)
        if series.empty:
            return
        first = series[: len(series) // rows]
        self.coordinates |= {"time": first["time"].to_numpy(), "step": ("time", first["step"].to_numpy())}
        for name in self._measured(series):
            if name not in ("member", "step", "time"):
                self.add(f"series_{name}", ("member", "time"), series[name].to_numpy().reshape(rows, -1))

    def add_thermodynamics(self) -> None:
        table = self.results.thermodynamics
        for name in [] if table.empty else self._measured(table):
            self.add(f"{name}_mean" if name in RESERVED else name, (), table[name].to_numpy())

    def add_profiles(self) -> None:
        if (table := self.results.profiles) is None:
            return
        points = math.prod(self.axes.values())
        for name in self._measured(table):
            values = table[name].to_numpy().reshape(points, -1)
            if name == "position":
                self.coordinates["layer"] = values[0]
            else:
                self.add(f"profile_{name}", ("layer",), values)

    def add_spectrum(self) -> None:
        spectrum = dict(self.results.spectrum or {})
        if not spectrum:
            return
        q, self.coordinates["omega"] = spectrum.pop("q"), spectrum.pop("omega")
        self.coordinates |= {f"q{n}": ("q", column) for n, column in enumerate(q.T, 1)}
        if labels := dict(self.results._parts["spectrum"].metadata.get("labels", [])):
            self.coordinates["q_label"] = "q", [labels.get(index, "") for index in range(len(q))]
        for name, values in spectrum.items():
            self.add(f"spectrum_{name}", ("q", "omega")[: values.ndim - 1], values)

    def add_snapshots(self) -> None:
        if not (snapshots := self.results.snapshots):
            return
        sites, state = snapshots["sites"], snapshots["state"].swapaxes(0, 1)
        site_axis = "site" if np.array_equal(sites, self.coordinates["site"]) else "snapshot_site"
        self.coordinates |= {site_axis: sites, "snapshot": snapshots["time"]}
        self.coordinates["snapshot_step"] = "snapshot", snapshots["step"]
        self.add("snapshot_state", ("member", "snapshot", site_axis, "param"), state)
        spins = self.results._dipoles(state, sites, slice(None))
        self.add("snapshot_spin", ("member", "snapshot", site_axis, "component"), spins)


def write_netcdf(results: "Results", path: Path) -> None:
    """netCDF allows fewer names than a formula has. A name that had to change is kept as `long_name`."""
    dataset = to_xarray(results)
    for name in list(dataset.data_vars):
        if (plain := re.sub(r"\W+", "_", name).strip("_") or "value") != name:
            while plain in dataset:
                plain += "_"
            dataset[name].attrs["long_name"] = name
            dataset = dataset.rename({name: plain})
    dataset.to_netcdf(path, engine="h5netcdf")
