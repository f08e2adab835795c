"""A model's linear modes about its ground state, at any wave vectors, as tensors and as tables.

`Excitations` puts the steps together. It finds the state (`ground.py`), linearises about it (`linearisation.py`), and
then works through the wave vectors in batches, for their lines (`mode_weights.py`) or intensities (`line_shapes.py`).
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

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
from ..scattering.channels import Probe, read_channels
from ..scattering.cuts import warn_of_field_in_powder
from ..scattering.neutron import cartesian, sphere
from ..scattering.paths import Path, smooth_path
from ..scattering.wavevectors import read_q
from .domains import find_domains
from .gilbert import gilbert_damping
from .ground import GroundState, find_state
from .line_shapes import intensity_map, occupation
from .magnetic_cell import lower_cell, require_memory, require_small
from .mode_weights import Domain, Lines, Probes, columns_of

# A cell with more real numbers in its state gets a warning, since the time for each q grows with their cube.
SLOW_COORDINATES = 400
# The elements in one batch of matrices, or of line shapes. It bounds the memory, however many q are asked for.
NUMBERS_AT_ONCE = 2**18
# Smaller matrices are counted as this large, since what is kept for each q beside them then matters as much.
MIN_COUNTED_SIZE = 8
# Work that ends within so many seconds shows no progress bar.
PROGRESS_DELAY = 2
# The columns that travel as floats, so that they can hold NaN, and have another type in a table
COLUMN_TYPES = {"stable": bool, "domain": int, "harmonic": int}


class _Batch(NamedTuple):
    """The modes of one sweep point at some of the wave vectors."""

    point: int
    q: np.ndarray  # (q, d)
    columns: dict[str, Tensor]  # the table's columns from `omega` on, each (q, places)
    present: Tensor  # (q, places): which places hold a mode


def wave_vectors(system: System, modes: Modes) -> Path:
    """Those that `modes` asks for. By default they go from 0 to 1 along the first direction."""
    lattice = system.lattice
    if modes.q is not None:
        return Path(read_q(lattice, modes.q, "modes.q"), [])
    if modes.path is not None:
        return smooth_path(system, modes.path, "modes.path", modes.points)
    first_direction = np.eye(lattice.dimensions)[0]
    return Path(np.linspace(0, first_direction, modes.points), [])


def q_columns(q: np.ndarray) -> dict[str, np.ndarray]:
    """The wave vectors (n, d) as the columns `q1`, `q2` and so on."""
    return {f"q{axis + 1}": column for axis, column in enumerate(q.T)}


class Excitations:
    """The linear modes of a model, about the state that `ground_state` finds for the same arguments.

    A small displacement obeys (Omega - Gamma) dx/dt = H(q) x, with the symplectic form Omega, the friction Gamma and
    the Hessian H of the energy. It goes as exp(i q.R - i W t), with W = omega - i width.

    The state is found once, and the methods then take any wave vectors. These are in the reciprocal units of the
    lattice vectors, in any zone. Tensors have the sweep points along their first axis, and carry first derivatives with
    respect to parameters that are tensors with `requires_grad`. For one table, `linear_modes` is shorter.

    Args:
        model: The model. Its lattice is the magnetic cell, unless `modes.cell` gives one.
        modes: The channels, the wave vectors that the methods take by default, and whether to look for a spiral and to
            average over domains.
        initial: A state to relax and expand about. If it gives none, the ground state is searched for.
        seed: The seed of that search's random starts.
        progress: Whether long work shows a progress bar, here and in the methods.

    Attributes:
        ground: The `GroundState` about which the modes are taken.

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
        self._read_request(system, modes, progress)  # before the search, so that bad input is refused at once
        sites = system.lattice.sites
        if sites * system.params > SLOW_COORDINATES:
            warn(f"A magnetic cell of {sites} sites is slow to solve. If the order repeats, set modes.cell.")
        self._linearise(find_state(system, initial or Initial(), modes, seed, progress))
        if modes.domains:
            self._domains = find_domains(modes, self._probes)

    @classmethod
    def _about(cls, ground: GroundState, modes: Modes) -> "Excitations":
        """The modes about a state that is already known, in its one domain."""
        excitations = cls.__new__(cls)
        excitations._read_request(ground._system, modes, progress=False)
        excitations._linearise(ground)
        return excitations

    @outside_inference_mode
    def branches(self, q: object = None) -> dict[str, Tensor]:
        """The modes as tensors, through which derivatives pass.

        Args:
            q: A list or an array of wave vectors. By default they are those of `modes`.

        Returns:
            The columns of `table` from `omega` on, each (sweep points, q, modes). Where a q has fewer modes than
            another, the rest is NaN.
        """
        wanted_q = self._read_q(q)
        rows_by_column: dict[str, list[Tensor]] = defaultdict(list)  # one row (places,) for each sweep point and q
        for batch in self._solved_batches(wanted_q):
            for name, values in batch.columns.items():
                rows_by_column[name].extend(torch.where(batch.present, values, torch.nan))
        branches = {}
        for name, rows in rows_by_column.items():
            padded = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=torch.nan)
            branches[name] = padded.unflatten(0, (-1, len(wanted_q)))
        return branches

    @outside_inference_mode
    def table(self, q: object = None) -> pd.DataFrame:
        """The modes as a table. A warning says if the state is unstable at one of the wave vectors.

        Args:
            q: A list or an array of wave vectors. By default they are those of `modes`.

        Returns:
            One row for each mode, with the columns that `linear_modes` describes.
        """
        table, points = self._table(self._read_q(q))
        self._warn_of_instability(table, points)
        return table

    @outside_inference_mode
    @torch.no_grad()
    def gilbert_damping(self, q: object = None) -> pd.DataFrame:
        """The Gilbert constant that would damp each magnon as much as the phonons do.

        Args:
            q: A list or an array of wave vectors. By default they are those of `modes`.

        Returns:
            One row for each mode that is mostly a magnon, with its wave vector and `omega`. `alpha` is the phonons'
            loss in that mode, over the loss that the Landau-Lifshitz-Gilbert equation with alpha = 1 would give.
            `alpha_ohmic` is its limit for slow spins, which the phonons follow at rest.
        """
        if not self._system.modes:
            raise InputError("phonon", "the model has no phonons, so they imply no damping. Add some.")
        wanted_q = self._read_q(q)
        blocks = []
        points = []
        with self._progress_bar(len(wanted_q), "damping") as bar:
            for point, linear in enumerate(self._linear):
                for batch in self._batches(point, len(wanted_q)):
                    batch_q = wanted_q[batch]
                    q_index, columns = gilbert_damping(linear, batch_q, self.ground._flat(point))
                    blocks.append(pd.DataFrame(q_columns(batch_q[q_index]) | columns))
                    points += [point] * len(q_index)
                    bar.update(len(batch_q))
        table = pd.concat(blocks, ignore_index=True)
        return with_parameters(table, self._system.sweep.columns, np.array(points, int))

    @outside_inference_mode
    def intensity(
        self,
        omega: object,
        q: object = None,
        *,
        fwhm: float | None = None,
        resolution: float | None = None,
        temperature: float = 0.0,
    ) -> dict[str, Tensor]:
        """Each channel's dynamical structure factor S(q, omega), without Bragg peaks.

        S = sum over modes of weight(q) (1 + n_B) L(omega - omega_q) + weight(-q) n_B L(omega + omega_-q). The line L
        has unit area, and is convolved with the mode's own width. Give either `fwhm` or `resolution` for it.

        Args:
            omega: The energies: a list, or a range such as {"from": 0, "to": 5, "count": 101}.
            q: A list or an array of wave vectors. By default they are those of `modes`.
            fwhm: The full width at half maximum of a Lorentzian line.
            resolution: The sigma of a Gaussian line.
            temperature: That of the Bose occupation n_B. The state and its modes stay those of T = 0.

        Returns:
            A tensor (sweep points, q, omega) for each channel, or for each part of the channel "tensor".
        """
        request = Modes(omega=omega, fwhm=fwhm, resolution=resolution, temperature=temperature)  # checks them
        Q = cartesian(self._system.lattice.vectors, self._read_q(q))
        maps = []
        with self._progress_bar(len(Q), "intensity") as bar:
            for point, domains in enumerate(self._domains):
                for batch in self._batches(point, len(Q), len(request.omega)):
                    maps.append(intensity_map(self._probes[point], Q[batch], domains, request))
                    bar.update(len(Q[batch]))
        names = [column for name, probe in self._channels.items() for column in columns_of(name, probe)]
        intensities = torch.cat(maps, 1).unflatten(1, (-1, len(Q)))  # (columns, points, q, omega)
        return dict(zip(names, intensities))

    @outside_inference_mode
    def powder(self, powder: Powder) -> Tensor:
        """The mean of the `neutron` intensity over spheres of Q, whichever channels `modes` has.

        The mean over all directions already holds every domain, so `modes.domains` makes no difference.

        Args:
            powder: The radii |Q|, the energies, the line shape and the temperature.

        Returns:
            (sweep points, radii, omega).
        """
        if not isinstance(powder, Powder):
            raise InputError("powder", "expected a Powder, as in Powder(radii=[1], omega=[2], fwhm=0.1).")
        warn_of_field_in_powder(self._system)
        probes = self._prepared(read_channels(self._system, ["neutron"], "powder"))
        directions = sphere(powder.directions)
        means = []
        with self._progress_bar(len(powder.radii) * len(directions), "powder") as bar:
            for point, radius in itertools.product(range(len(self._linear)), powder.radii):
                sums = []
                for batch in self._batches(point, len(directions), len(powder.omega)):
                    maps = intensity_map(probes[point], radius * directions[batch], [Domain()], powder)
                    sums.append(maps[0].sum(0))
                means.append(torch.stack(sums).sum(0) / len(directions))
                bar.update(len(directions))
        return torch.stack(means).unflatten(0, (-1, len(powder.radii)))

    def _read_request(self, system: System, modes: Modes, progress: bool) -> None:
        """Keep what is asked for, and check its wave vectors and channels."""
        self._system = system
        self._modes = modes
        self._progress = progress
        self._path = wave_vectors(system, modes)
        self._channels = read_channels(system, modes.channels, "modes.channels")

    def _linearise(self, ground: GroundState) -> None:
        """Set up the equations, the probes and a single domain for each sweep point."""
        self.ground = ground
        self._linear = [ground._linearised(point) for point in range(self._system.sweep.points)]
        self._probes = self._prepared(self._channels)
        self._domains = [[Domain()] for _ in self._linear]

    def _prepared(self, channels: Mapping[str, Probe]) -> list[Probes]:
        """The `channels`, prepared for each sweep point."""
        return [Probes(linear, channels, self.ground._flat(point)) for point, linear in enumerate(self._linear)]

    def _read_q(self, q: object) -> np.ndarray:
        """(q, d): a method's argument `q`, or the wave vectors of `modes` if it is None."""
        return self._path.q if q is None else read_q(self._system.lattice, q, "q")

    def _progress_bar(self, q_count: int, name: str) -> tqdm:
        """A bar for so many wave vectors at each sweep point."""
        total = q_count * len(self._linear)
        return tqdm(total=total, unit="q", desc=name, delay=PROGRESS_DELAY, disable=not self._progress)

    def _batches(self, point: int, q_count: int, energy_count: int = 0) -> Iterator[slice]:
        """Slices that cut `q_count` wave vectors into batches of bounded memory."""
        size = max(MIN_COUNTED_SIZE, self._linear[point].size)
        # A q needs matrices of size^2 elements, and a line at every energy for each of about size / 2 modes.
        numbers_per_q = size * max(size, energy_count // 2)
        length = max(1, NUMBERS_AT_ONCE // numbers_per_q)
        return (slice(start, min(start + length, q_count)) for start in range(0, q_count, length))

    def _solved_batches(self, q: np.ndarray) -> Iterator[_Batch]:
        """The modes at all `q` (q, d), sweep point by sweep point."""
        with self._progress_bar(len(q), "modes") as bar:
            for point in range(len(self._linear)):
                for batch in self._batches(point, len(q)):
                    yield self._solve_batch(point, q[batch])
                    bar.update(len(q[batch]))

    def _solve_batch(self, point: int, q: np.ndarray) -> _Batch:
        """Each domain has modes of its own in each harmonic of a spiral. They stand side by side along the places."""
        probes = self._probes[point]
        Q = cartesian(self._system.lattice.vectors, q)
        views = list(itertools.product(self._domains[point], probes.harmonics))
        all_lines = [probes.lines(Q, domain, harmonic) for domain, harmonic in views]
        parts = [self._columns(lines, domain, harmonic) for lines, (domain, harmonic) in zip(all_lines, views)]
        columns = {}
        for name in parts[0]:
            columns[name] = torch.cat([part[name] for part in parts], 1)
        present = torch.cat([lines.present for lines in all_lines], 1)
        return _Batch(point, q, columns, present)

    def _columns(self, lines: Lines, domain: Domain, harmonic: int) -> dict[str, Tensor]:
        """The table's columns for the `lines` of one domain and one harmonic, each (q, places) of floats."""
        modes = self._modes
        columns = {}
        if modes.domains:
            columns["domain"] = torch.full_like(lines.omega, domain.number)
        if any(self.ground._spirals):
            columns["harmonic"] = torch.full_like(lines.omega, harmonic)
        columns["omega"] = lines.omega
        columns["width"] = lines.width

        # These are per quantum, and so have no value for a mode that holds none.
        per_quantum = {f"weight_{name}": weight for name, weight in lines.weights.items()}
        if modes.shares or (modes.shares is None and find_atoms(self._system)):
            per_quantum["share_magnon"] = lines.magnon_share
            per_quantum["share_phonon"] = 1 - lines.magnon_share
        for name, values in per_quantum.items():
            columns[name] = torch.where(lines.quantised, values, torch.nan)

        if modes.temperature:
            columns["bose"] = torch.where(lines.omega > 0, 1 + occupation(lines.omega, modes.temperature), torch.nan)
        columns["stable"] = lines.stable[:, None].expand_as(lines.omega).double()
        return columns

    @torch.no_grad()
    def _table(self, q: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """The table of the modes at `q` (q, d), and the sweep point (rows,) of each row."""
        blocks = []
        points = []
        for batch in self._solved_batches(q):
            q_index = batch.present.nonzero()[:, 0].numpy()
            columns = {name: values[batch.present].numpy() for name, values in batch.columns.items()}
            blocks.append(pd.DataFrame(q_columns(batch.q[q_index]) | columns))
            points += [batch.point] * len(q_index)
        table = pd.concat(blocks, ignore_index=True)
        table = table.astype({name: kind for name, kind in COLUMN_TYPES.items() if name in table})
        return with_parameters(table, self._system.sweep.columns, points), np.array(points)

    def _warn_of_instability(self, table: pd.DataFrame, points: np.ndarray) -> None:
        """Warn, once, of each unstable sweep point that the search through the zone missed, or was too large for."""
        is_unstable = ~table["stable"]
        for point in sorted(set(points[is_unstable]) - self.ground._unstable):
            unstable_rows = table[(points == point) & is_unstable]
            q = unstable_rows.filter(regex=r"^q\d$").iloc[0]
            self.ground._unstable.add(point)
            warn(
                f"The state{self.ground._where(point)} is unstable: its energy falls at q = {q.round(4).tolist()}. "
                "Try a larger magnetic cell."
            )
