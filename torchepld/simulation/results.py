"""The tables and arrays of a run, all made from its checkpoint."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..algebra import inputs
from ..energy.sweep import point_label
from ..errors import InputError, suggest
from ..measure.recorders import Stored
from ..measure.spectrum import spectrum_arrays, statistical_factor
from ..measure.thermodynamics import RESPONSES, Estimates, estimate
from ..protocol import FACTORS
from ..terms.site import Site
from .checkpoint import Checkpoint, Store
from .folder import replacing, write_table
from .geometry import Geometry, read_geometry

FIRST_COLUMNS = ("temperature", "energy", "total_energy", "magnetization", *RESPONSES)


def with_parameters(table: pd.DataFrame, swept: Mapping[str, Any], points: Any) -> pd.DataFrame:
    """`table`, whose rows belong to the sweep `points`, with the swept parameters in front.

    A parameter named like a column gets the suffix _parameter, unless it is that column.
    """
    front = {}
    for name, values in swept.items():
        column = np.asarray(values)[points]
        if name in table and name == "temperature" and np.allclose(table[name], column, rtol=1e-12, atol=0):
            table = table.drop(columns=name)
        front[f"{name}_parameter" if name in table else name] = column
    return pd.concat([pd.DataFrame(front, index=table.index), table], axis=1)


def estimates_by_point(averages: Stored, ensembles: int, sites: int) -> list[Estimates]:
    starts = range(0, len(averages.arrays["origin"]) if averages.metadata["count"] else 0, ensembles)
    return [estimate(averages, slice(start, start + ensembles), sites) for start in starts]


def thermodynamics_table(estimates: list[Estimates], swept: Mapping[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame([row.columns for row in estimates])
    first = [column for name in FIRST_COLUMNS for column in (name, f"{name}_err") if column in table]
    return with_parameters(table[first + [column for column in table if column not in first]], swept, table.index)


class Results:
    """What `Simulation.run` and `load` return. Values are per site; docs/outputs.md lists the columns."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._header, self._parts = checkpoint.header, checkpoint.parts

    def __repr__(self) -> str:
        return f"<Results at step {self.step} of {self._header['last_step']}>"

    @property
    def step(self) -> int:
        return self._header["step"]

    @property
    def finished(self) -> bool:
        return self.step >= self._header["last_step"]

    @property
    def state(self) -> torch.Tensor:
        """(ensembles, sites, params) at `step`."""
        return torch.from_numpy(self._parts["state"].arrays["values"][..., : self._header["params"]])

    @cached_property
    def _geometry(self) -> Geometry | None:
        return read_geometry(self._header)

    @property
    def _units(self) -> dict[str, str]:
        """Those of "energy" and "length", each "" if the model does not fix it."""
        return {"energy": "", "length": ""} | self._header.get("units", {})

    def _dipoles(self, state: np.ndarray, sites: np.ndarray | None = None) -> np.ndarray:
        """From (..., sites, params) to (..., sites, 3): <S>, or <G1>, <G2>, <G3> of a site without a spin.

        `sites` are the numbers of the sites in `state`, if it has only some.
        """
        spin = self._header["spin"]
        site = Site(spin) if spin else Site(dimension=self._header["levels"])
        return site.expect("S" if spin else ["G1", "G2", "G3"], torch.tensor(state)).numpy()

    @cached_property
    def series(self) -> pd.DataFrame:
        """One row per member and recorded step."""
        series, ensembles = self._parts["series"], self._header["ensembles"]
        names, steps = series.metadata["names"], np.array(series.metadata["steps"], np.int64)
        members = np.arange(len(self.state)).repeat(len(steps))
        table = pd.DataFrame(series.arrays.get("values", np.zeros(0)).reshape(-1, len(names)), columns=names)
        table.insert(0, "member", members % ensembles)
        table.insert(1, "step", np.tile(steps, len(self.state)))
        table.insert(2, "time", table["step"] * self._header["dt"])
        return with_parameters(table, self._header["swept"], members // ensembles)

    @cached_property
    def _estimates(self) -> list[Estimates]:
        return estimates_by_point(self._parts["averages"], self._header["ensembles"], self.state.shape[1])

    @cached_property
    def thermodynamics(self) -> pd.DataFrame:
        """One row per sweep point; empty while the run is still thermalising."""
        return thermodynamics_table(self._estimates, self._header["swept"])

    @property
    def doubts(self) -> list[str]:
        """Why some sweep points should not be trusted yet."""
        swept = self._header["swept"]
        return [
            f"{'The point ' + point_label(swept, point) if swept else 'The run'} {doubt}."
            for point, row in enumerate(self._estimates)
            for doubt in row.doubts
        ]

    @cached_property
    def spectrum(self) -> dict[str, np.ndarray] | None:
        """`q`, `omega` and, per channel X, X and X_err (points, q, omega), X_elastic and X_static (points, q)."""
        stored = self._parts.get("spectrum")
        return spectrum_arrays(stored, self._header["ensembles"]) if stored and stored.metadata["count"] else None

    def intensity(self, channel: str, factor: str = "classical") -> np.ndarray:
        """(points, q, omega): a spectrum times omega / T ("classical"), the full "quantum" factor, or "none"."""
        if self.spectrum is None:
            raise InputError("spectrum", "this run has none. Add one, with enough run.steps for its resolution.")
        if channel not in (channels := self._parts["spectrum"].metadata["channels"]):
            raise InputError("channel", f"{channel!r} was not measured. {suggest(channel, channels)}")
        kind, temperature = inputs.choice(factor, "factor", FACTORS), self.thermodynamics["temperature"].to_numpy()
        return self.spectrum[channel] * statistical_factor(kind, self.spectrum["omega"], temperature)

    @cached_property
    def snapshots(self) -> dict[str, np.ndarray] | None:
        """`step`, `time`, `sites` and `state` (snapshots, ensembles, sites, params)."""
        stored = self._parts.get("snapshots")
        if not stored or not stored.arrays:
            return None
        steps, state = np.array(stored.metadata["steps"]), stored.arrays["values"].swapaxes(0, 1)
        sites = np.array(stored.metadata["sites"] or range(state.shape[2]))
        return {"step": steps, "time": steps * self._header["dt"], "sites": sites, "state": state}


def write_results(results: Results, folder: Path) -> None:
    with replacing(folder / "state.npy") as file:
        np.save(file, np.ascontiguousarray(results.state.numpy()))
    write_table(folder / "series.csv", results.series)
    write_table(folder / "thermodynamics.csv", results.thermodynamics)
    for name, arrays in (("spectrum", results.spectrum), ("snapshots", results.snapshots)):
        if arrays:
            with replacing(folder / f"{name}.npz") as file:
                np.savez(file, **{key: np.ascontiguousarray(array) for key, array in arrays.items()})  # type: ignore[arg-type]


def load(folder: str | Path) -> Results:
    """The results in a run folder, as far as the run has come."""
    if not (checkpoint := Store(Path(folder)).read()):
        raise InputError(str(folder), "there is no checkpoint here. Give the folder of a run.")
    return Results(checkpoint)
