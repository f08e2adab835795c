"""A run's results as one xarray.Dataset, and as netCDF. docs/exporting.md lists the names.

A Dataset has variables, which are arrays with named axes, and coordinates, which say what lies along those axes. In
`Results` the sweep is flattened into rows. Here it is unfolded, and every variable starts with the sweep's axes.
"""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..io.extras import require

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

    from .results import Results

# The names of axes and coordinates. A parameter or a column that has one of them gets a suffix.
RESERVED_NAMES = (
    *("point", "member", "time", "step", "site", "sublattice", "position", "component", "param", "spin", "state"),
    *("q", "q1", "q2", "q3", "q_label", "omega", "snapshot", "snapshot_step", "snapshot_site", "layer"),
)


class _Labelled(NamedTuple):
    """Values with the names of their axes, as the tuple that xarray takes."""

    axes: tuple[str, ...]
    values: np.ndarray | list[str]


def to_xarray(results: "Results") -> "Dataset":
    """All that the run has recorded."""
    xarray = require("xarray", "export", "to_xarray")
    builder = _DatasetBuilder(results)
    builder.add_state()
    builder.add_series()
    builder.add_thermodynamics()
    builder.add_profiles()
    builder.add_spectrum()
    builder.add_snapshots()

    header = results._header
    attributes = {
        "source": f"torchepld {header.release}",
        "step": results.step,
        "finished": int(results.finished),  # netCDF has no booleans
    }
    for quantity, unit in header.units.items():
        if unit:
            attributes[f"{quantity}_unit"] = unit
    return xarray.Dataset(builder.variables, builder.coordinates, attributes)


class _DatasetBuilder:
    """Collects the variables and the coordinates of a Dataset.

    Attributes:
        variables: By name.
        coordinates: By name. Bare values lie along the axis that has this same name.
        sweep_axes: The length of each of the axes with which every variable starts.
    """

    def __init__(self, results: "Results") -> None:
        self.results = results
        self.ensembles = results._header.ensembles
        self.swept = {name: np.asarray(values) for name, values in results._header.swept.items()}
        self.variables: dict[str, _Labelled] = {}
        self.coordinates: dict[str, _Labelled | np.ndarray | list[str]] = {
            "member": np.arange(self.ensembles),
            "component": list("xyz"),
        }
        self.sweep_axes: dict[str, int] = {}
        self._lay_out_sweep()

    def _lay_out_sweep(self) -> None:
        """An axis per parameter; or, if a parameter repeats a value, one axis `point` over all combinations."""
        points = max((len(values) for values in self.swept.values()), default=1)  # each has a value for every point
        if len(self.results.state) != points * self.ensembles:
            raise InputError("to_xarray", "these results are one rank's share. Call it on rank 0, or on load(folder).")

        taken_names = {*RESERVED_NAMES, *self._measured_columns(self.results.thermodynamics)}
        values_by_point = {}
        for name, values in self.swept.items():
            free_name = f"{name}_parameter" if name in taken_names else name
            values_by_point[free_name] = values

        # Unlike np.unique, this keeps the values in the sweep's order.
        distinct = {name: np.array(list(dict.fromkeys(values.tolist()))) for name, values in values_by_point.items()}
        lengths = {name: len(values) for name, values in distinct.items()}
        if math.prod(lengths.values()) == points:
            self.sweep_axes = lengths
            self.coordinates.update(distinct)
        else:
            self.sweep_axes = {"point": points}
            for name, values in values_by_point.items():
                self.coordinates[name] = _Labelled(("point",), values)

    def _measured_columns(self, table: "DataFrame") -> list[str]:
        """All but the swept parameters, with which every table starts."""
        return list(table.columns[len(self.swept) :])

    def add(self, name: str, axes: tuple[str, ...], values: np.ndarray) -> None:
        """Add a variable. `values` is (points, *axes), or (points * members, ...) if the first axis is "member"."""
        while name in self.variables or name in self.coordinates:
            name += "_"

        unfolded_shape = list(self.sweep_axes.values())  # what the first axis of `values` becomes
        if axes and axes[0] == "member":
            unfolded_shape.append(self.ensembles)
        unfolded = values.reshape((*unfolded_shape, *values.shape[1:]))
        self.variables[name] = _Labelled((*self.sweep_axes, *axes), unfolded)

    def add_state(self) -> None:
        """The last state, its spins, and where the sites are."""
        state = self.results.state.numpy()  # (points * members, sites, params)
        sites = np.arange(state.shape[1])
        self.coordinates["site"] = sites

        geometry = self.results._geometry
        if geometry:
            self.coordinates["position"] = _Labelled(("site", "component"), geometry.positions())
            self.coordinates["sublattice"] = _Labelled(("site",), sites % len(geometry.basis))

        self.add("state", ("member", "site", "param"), state)
        self.add("spin", ("member", "site", "component"), self.results._dipoles(state, members=slice(None)))

    def add_series(self) -> None:
        """The table holds the members one after another, each with the same times."""
        series = self.results.series
        if series.empty:
            return
        all_members = len(self.results.state)
        first_member = series[: len(series) // all_members]
        self.coordinates["time"] = first_member["time"].to_numpy()
        self.coordinates["step"] = _Labelled(("time",), first_member["step"].to_numpy())

        for name in self._measured_columns(series):
            if name not in ("member", "step", "time"):
                self.add(f"series_{name}", ("member", "time"), series[name].to_numpy().reshape(all_members, -1))

    def add_thermodynamics(self) -> None:
        """One number for each sweep point, under its column's name."""
        table = self.results.thermodynamics
        if table.empty:
            return
        for column in self._measured_columns(table):
            name = f"{column}_mean" if column in RESERVED_NAMES else column
            self.add(name, (), table[column].to_numpy())

    def add_profiles(self) -> None:
        """The table holds the sweep points one after another, each with the same layers."""
        table = self.results.profiles
        if table is None:
            return
        points = math.prod(self.sweep_axes.values())
        for name in self._measured_columns(table):
            values = table[name].to_numpy().reshape(points, -1)  # (points, layers)
            if name == "position":
                self.coordinates["layer"] = values[0]
            else:
                self.add(f"profile_{name}", ("layer",), values)

    def add_spectrum(self) -> None:
        """The components of a wave vector become the coordinates q1, q2 and q3 along the axis q."""
        spectrum = self.results.spectrum
        if not spectrum:
            return
        wave_vectors = spectrum["q"]  # (q, dimensions)
        self.coordinates["omega"] = spectrum["omega"]
        for number, components in enumerate(wave_vectors.T, 1):
            self.coordinates[f"q{number}"] = _Labelled(("q",), components)

        corner_labels = dict(self.results._parts["spectrum"].metadata.get("labels", []))  # of a path, by index
        if corner_labels:
            labels = [corner_labels.get(index, "") for index in range(len(wave_vectors))]
            self.coordinates["q_label"] = _Labelled(("q",), labels)

        for name, values in spectrum.items():
            if name not in ("q", "omega"):
                axes = ("q", "omega")[: values.ndim - 1]  # the elastic and static parts have no omega
                self.add(f"spectrum_{name}", axes, values)

    def add_snapshots(self) -> None:
        """Snapshots of only some sites get a site axis of their own."""
        snapshots = self.results.snapshots
        if not snapshots:
            return
        sites = snapshots["sites"]
        has_all_sites = np.array_equal(sites, np.arange(self.results.state.shape[1]))
        site_axis = "site" if has_all_sites else "snapshot_site"
        self.coordinates[site_axis] = sites
        self.coordinates["snapshot"] = snapshots["time"]
        self.coordinates["snapshot_step"] = _Labelled(("snapshot",), snapshots["step"])

        state = snapshots["state"].swapaxes(0, 1)  # (points * members, snapshots, sites, params)
        self.add("snapshot_state", ("member", "snapshot", site_axis, "param"), state)
        spins = self.results._dipoles(state, sites, members=slice(None))
        self.add("snapshot_spin", ("member", "snapshot", site_axis, "component"), spins)


def write_netcdf(results: "Results", path: Path) -> None:
    """netCDF allows fewer names than a formula has. A name that had to change is kept as `long_name`."""
    dataset = to_xarray(results)
    for name in list(dataset.data_vars):
        plain_name = re.sub(r"\W+", "_", name).strip("_") or "value"
        if plain_name == name:
            continue
        while plain_name in dataset:
            plain_name += "_"
        dataset[name].attrs["long_name"] = name
        dataset = dataset.rename({name: plain_name})
    dataset.to_netcdf(path, engine="h5netcdf")
