"""A model's linear modes about its ground state, at any wave vectors, as tensors and as tables."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from ..algebra.inference import outside_inference_mode
from ..energy.phonons.atoms import find_atoms
from ..energy.system import System
from ..errors import InputError, warn
from ..measure.tables import with_parameters
from ..model.model import Model
from ..model.protocol import Initial
from ..model.scattering_protocol import Modes, Powder
from ..scattering.channels import read_channels
from ..scattering.cuts import warn_of_field_in_powder
from ..scattering.neutron import cartesian, sphere
from ..scattering.paths import Path, smooth_path
from ..scattering.wavevectors import read_q
from .domains import find_domains
from .gilbert import gilbert_damping
from .ground import GroundState, find_state
from .line_shapes import LineShape, broadened, occupation
from .magnetic_cell import lower_cell, require_memory, require_small
from .mode_weights import Domain, Probes, columns_of

SLOW_COORDINATES = 400
NUMBERS_AT_ONCE = 2**18  # in one batch of matrices, or of line shapes


def wave_vectors(system: System, modes: Modes) -> Path:
    lattice = system.lattice
    if modes.q is not None:
        return Path(read_q(lattice, modes.q, "modes.q"), [])
    if modes.path is not None:
        return smooth_path(system, modes.path, "modes.path", modes.points)
    return Path(np.linspace(0, np.eye(lattice.dimensions)[0], modes.points), [])


def q_columns(q: np.ndarray) -> dict[str, np.ndarray]:
    return {f"q{n + 1}": column for n, column in enumerate(q.T)}


class Excitations:
    """The linear modes of `model`, about the state that `ground_state` finds for the same arguments. It is `ground`.

    A small displacement obeys (Omega - Gamma) dx/dt = H(q) x, and goes as exp(i q.R - i W t) with W = omega - i width.
    Wave vectors are in the reciprocal units of the lattice vectors, in any zone. Tensors have the sweep points along
    their first axis, and carry first derivatives with respect to parameters that are tensors with `requires_grad`.
    For one table, `linear_modes` is shorter.

    >>> import torchepld as ep
    >>> model = ep.Model(ep.Lattice("chain", 1), ep.Site(1), [ep.Bond("-dot(S_i, S_j)", shell=1)])
    >>> Excitations(model).branches([0.25])["omega"].round(decimals=6).tolist()
    [[[2.0, 4.0]]]
    """

    @outside_inference_mode
    def __init__(
        self,
        model: Model,
        modes: Modes | None = None,
        initial: Initial | None = None,
        *,
        seed: int = 0,
        progress: bool = False,
    ) -> None:
        modes = modes or Modes()
        require_small(model, modes.cell)
        system = lower_cell(model, modes.cell)
        require_memory(system, modes.cell)
        self._read(system, modes, progress)
        if (sites := system.lattice.sites) * system.params > SLOW_COORDINATES:
            warn(f"A magnetic cell of {sites} sites is slow to solve. If the order repeats, set modes.cell.")
        self._linearise(find_state(system, initial or Initial(), modes, seed, progress))
        if modes.domains:
            self._domains = find_domains(modes, self._probes)

    @classmethod
    def _about(cls, ground: GroundState, modes: Modes) -> "Excitations":
        found = cls.__new__(cls)
        found._read(ground._system, modes, False)
        found._linearise(ground)
        return found

    def _read(self, system: System, modes: Modes, progress: bool) -> None:
        self._system, self._modes, self._progress = system, modes, progress
        self._path = wave_vectors(system, modes)
        self._channels = read_channels(system, modes.channels, "modes.channels")

    def _linearise(self, ground: GroundState) -> None:
        self.ground = ground
        self._linear = [ground._linearised(point) for point in range(self._system.sweep.points)]
        self._probes = self._prepared(self._channels)
        self._domains = [[Domain()] for _ in self._linear]

    def _prepared(self, channels: Mapping[str, Any]) -> list[Probes]:
        return [Probes(linear, channels, self.ground._flat(point)) for point, linear in enumerate(self._linear)]

    def _bar(self, total: int, name: str) -> tqdm:
        return tqdm(total=total * len(self._linear), unit="q", desc=name, delay=2, disable=not self._progress)

    def _batches(self, point: int, count: int, energies: int = 0) -> Iterator[slice]:
        size = max(8, self._linear[point].size)
        step = max(1, NUMBERS_AT_ONCE // (size * max(size, energies // 2)))
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def _columns(self, point: int, q: np.ndarray) -> tuple[dict[str, Tensor], Tensor]:
        """The table's columns for one batch of `q`, each (q, places), and which places hold a mode."""
        modes, probes, parts = self._modes, self._probes[point], []
        Q, views = cartesian(self._system.lattice.vectors, q), _views(probes, self._domains[point])
        every = [probes.lines(Q, *view) for view in views]
        for (domain, harmonic), lines in zip(views, every):
            part = {"domain": torch.full_like(lines.omega, domain.number)} if modes.domains else {}
            if any(self.ground._spirals):
                part["harmonic"] = torch.full_like(lines.omega, harmonic)
            part |= {"omega": lines.omega, "width": lines.width}
            quantum = {f"weight_{name}": weight for name, weight in lines.weights.items()}
            if modes.shares or (modes.shares is None and find_atoms(self._system)):
                quantum |= {"share_magnon": lines.magnon_share, "share_phonon": 1 - lines.magnon_share}
            part |= {name: torch.where(lines.quantised, value, torch.nan) for name, value in quantum.items()}
            if modes.temperature:
                part["bose"] = torch.where(lines.omega > 0, 1 + occupation(lines.omega, modes.temperature), torch.nan)
            parts.append(part | {"stable": lines.stable[:, None].expand_as(lines.omega).double()})
        columns = {name: torch.cat([part[name] for part in parts], 1) for name in parts[0]}
        return columns, torch.cat([lines.present for lines in every], 1)

    def _all_columns(self, q: np.ndarray) -> Iterator[tuple[int, slice, dict[str, Tensor], Tensor]]:
        with self._bar(len(q), "modes") as bar:
            for point in range(len(self._linear)):
                for batch in self._batches(point, len(q)):
                    yield point, batch, *self._columns(point, q[batch])
                    bar.update(len(q[batch]))

    def _q(self, q: Any) -> np.ndarray:
        return self._path.q if q is None else read_q(self._system.lattice, q, "q")

    @outside_inference_mode
    def branches(self, q: Any = None) -> dict[str, Tensor]:
        """The columns of `table` from `omega` on, each (points, q, modes). Where a q has fewer modes, they are NaN."""
        q, found = self._q(q), {}  # type: ignore[var-annotated]
        for _, _, columns, present in self._all_columns(q):
            for name, values in columns.items():
                found.setdefault(name, []).extend(torch.where(present, values, torch.nan))
        padded = {name: torch.nn.utils.rnn.pad_sequence(rows, True, torch.nan) for name, rows in found.items()}
        return {name: values.unflatten(0, (-1, len(q))) for name, values in padded.items()}

    @outside_inference_mode
    def table(self, q: Any = None) -> pd.DataFrame:
        """One row per mode, at `q` or else at the wave vectors of `modes`. See `linear_modes`."""
        table, points = self._table(self._q(q))
        self._warn_of_instability(table, points)
        return table

    @torch.no_grad()
    def _table(self, q: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """With the sweep point of each row."""
        blocks, points = [], []
        for point, batch, columns, present in self._all_columns(q):
            rows = present.nonzero()[:, 0].numpy()
            block = q_columns(q[batch][rows]) | {name: values[present].numpy() for name, values in columns.items()}
            blocks.append(pd.DataFrame(block))
            points += [point] * len(rows)
        table = pd.concat(blocks, ignore_index=True)
        table = table.astype(
            {name: kind for name, kind in (("stable", bool), ("domain", int), ("harmonic", int)) if name in table}
        )
        return with_parameters(table, self._system.sweep.columns, points), np.array(points)

    def _warn_of_instability(self, table: pd.DataFrame, points: np.ndarray) -> None:
        """Of those that the search through the zone did not find, or that was too large to make."""
        for point in sorted(set(points[~table["stable"]]) - self.ground._unstable):
            q = table[(points == point) & ~table["stable"]].filter(regex=r"^q\d$").iloc[0]
            self.ground._unstable.add(point)
            warn(
                f"The state{self.ground._where(point)} is unstable: its energy falls at q = {q.round(4).tolist()}. "
                "Try a larger magnetic cell."
            )

    @outside_inference_mode
    @torch.no_grad()
    def gilbert_damping(self, q: Any = None) -> pd.DataFrame:
        """The Gilbert constant that would damp each magnon as much as the phonons do, at `q` or those of `modes`.

        `alpha` is the phonons' loss in that mode, over the loss that LLG with alpha = 1 would give. `alpha_ohmic` is
        its limit for slow spins, which the phonons follow at rest. Modes that are mostly phonons are left out.
        """
        if not self._system.modes:
            raise InputError("phonon", "the model has no phonons, so they imply no damping. Add some.")
        q, blocks, points = self._q(q), [], []
        with self._bar(len(q), "damping") as bar:
            for point, linear in enumerate(self._linear):
                for batch in self._batches(point, len(q)):
                    rows, columns = gilbert_damping(linear, q[batch], self.ground._flat(point))
                    blocks.append(pd.DataFrame(q_columns(q[batch][rows]) | columns))
                    points += [point] * len(rows)
                    bar.update(len(q[batch]))
        return with_parameters(pd.concat(blocks, ignore_index=True), self._system.sweep.columns, np.array(points, int))

    @outside_inference_mode
    def intensity(
        self,
        omega: Any,
        q: Any = None,
        *,
        fwhm: float | None = None,
        resolution: float | None = None,
        temperature: float = 0.0,
    ) -> dict[str, Tensor]:
        """Each channel's S(q, omega), of shape (points, q, omega), at `q` or else at the wave vectors of `modes`.

        S = sum over modes of weight(q) (1 + n_B) L(omega - omega_q) + weight(-q) n_B L(omega + omega_-q), where L is
        a Lorentzian of full width `fwhm` or a Gaussian of sigma `resolution`, convolved with the mode's own width.
        """
        wanted = Modes(omega=omega, fwhm=fwhm, resolution=resolution, temperature=temperature)
        Q, maps = cartesian(self._system.lattice.vectors, self._q(q)), []
        with self._bar(len(Q), "intensity") as bar:
            for point, domains in enumerate(self._domains):
                for batch in self._batches(point, len(Q), len(wanted.omega)):
                    maps.append(_map(self._probes[point], Q[batch], domains, wanted))
                    bar.update(len(Q[batch]))
        names = [column for name, channel in self._channels.items() for column in columns_of(name, channel)]
        return dict(zip(names, torch.cat(maps, 1).unflatten(1, (-1, len(Q)))))

    @outside_inference_mode
    def powder(self, powder: Powder) -> Tensor:
        """(points, radii, omega): the mean of the `neutron` intensity over spheres of Q. A powder holds all domains."""
        if not isinstance(powder, Powder):
            raise InputError("powder", "expected a Powder, as in Powder(radii=[1], omega=[2], fwhm=0.1).")
        warn_of_field_in_powder(self._system)
        probes = self._prepared(read_channels(self._system, ["neutron"], "powder"))
        directions, means = sphere(powder.directions), []
        with self._bar(len(powder.radii) * len(directions), "powder") as bar:
            for point, radius in itertools.product(range(len(self._linear)), powder.radii):
                batches = self._batches(point, len(directions), len(powder.omega))
                maps = (_map(probes[point], radius * directions[at], [Domain()], powder) for at in batches)
                means.append(torch.stack([found[0].sum(0) for found in maps]).sum(0) / len(directions))
                bar.update(len(directions))
        return torch.stack(means).unflatten(0, (-1, len(powder.radii)))


def _views(probes: Probes, domains: list[Domain]) -> list[tuple[Domain, int]]:
    """Each domain with each harmonic of a spiral: all of them have their own modes at one q."""
    return list(itertools.product(domains, probes.harmonics))


def _map(probes: Probes, Q: np.ndarray, domains: list[Domain], wanted: Modes | Powder) -> Tensor:
    """(columns, q, omega) for one batch of Cartesian `Q`, with the energies and the line shape that are `wanted`."""
    omega, shape, parts = torch.tensor(wanted.omega), LineShape(wanted.fwhm, wanted.resolution), []
    for gain in (False, True) if wanted.temperature else (False,):
        for view in _views(probes, domains):
            lines = probes.lines(-Q if gain else Q, *view, adjoint=gain)
            maps = [broadened(lines, name, omega, shape, wanted.temperature, gain) for name in lines.weights]
            parts.append(torch.stack(maps) * (_twin_signs(probes.channels) if gain else 1))
    return sum(parts[1:], parts[0])


def _twin_signs(channels: Mapping[str, Any]) -> Tensor:
    """(columns, 1, 1). A mode's twin at -omega has the conjugate amplitudes, and so the conjugate tensor."""
    signs = []
    for name, channel in channels.items():
        columns = columns_of(name, channel)
        signs += [-1.0 if len(columns) > 1 and column.endswith("_im") else 1.0 for column in columns]
    return torch.tensor(signs, dtype=torch.float64).view(-1, 1, 1)
