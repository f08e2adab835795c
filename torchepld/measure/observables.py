"""What is measured on a state. Everything is per site, and summed in float64 in a fixed order."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..algebra.operators import DIPOLES
from ..algebra.ordered import norm_first, sum_first, sum_last
from ..crystal.cell import in_space
from ..energy.evaluation import SiteValues, VariableReader, Variables
from ..energy.hamiltonian import Hamiltonian
from ..energy.system import SiteOperator
from ..errors import InputError
from ..model.lowering.operators import has_group, read_site_operators
from ..model.protocol import Record
from ..scattering.channels import named_operators
from ..scattering.wavevectors import StaticFactors
from .atoms import add_vibration_columns
from .averages import COMPONENTS, POWERS, SPIN_TEMPERATURE
from .energies import Energies
from .topology import topological_charge, triangles

# The tables' other columns. Those added since release 0.1 give way to a user's operator of the same name.
RESERVED = ("member", "step", "time", "magnetization", "specific_heat", "susceptibility", "dE_dT", "effective_samples")
PROFILE_COLUMNS = ("position", "sites")
CACHED_SITES = 2**16  # states are measured so many sites at a time
TERMS_PER_SITE = 4  # a model with more counts as having more sites
T = TypeVar("T")


class Frames:
    """Some states, and what several quantities need of them, each computed once."""

    def __init__(self, observables: "Observables", frames: Tensor, times: np.ndarray, names: list[str]) -> None:
        self.observables, self.hamiltonian, self.times, self.wanted = observables, observables.hamiltonian, times, names
        # (params, frames, members, sites)
        self.y = frames.permute(3, 0, 1, 2).to(torch.float64, memory_format=torch.contiguous_format)
        self.values = self.hamiltonian.tables(times)

    @cached_property
    def variables(self) -> Variables:
        """Those of the energy and the dipoles."""
        return self.observables.reader(self.y)

    def on_sites(self, operators: SiteValues) -> Tensor:
        """(operators, frames, members, sites), which is 0 at vacancies."""
        if operators.components <= self.variables.keys():
            return operators.of_variables(self.variables, self.values)
        return operators(self.y, self.values)

    @cached_property
    def dipoles(self) -> Tensor:
        """(3, frames, members, sites)."""
        return self.on_sites(self.observables.groups["S"])


class Quantities(NamedTuple):
    """Columns that are measured together, as (names, frames, members), or for profiles (..., items) at `positions`."""

    names: list[str]
    measure: Callable[[Frames], Any]
    positions: np.ndarray | None = None


class Observables:
    """`averaged` names what the thermodynamics takes, `detailed` what the series takes, and `profiles` the profiles."""

    def __init__(self, hamiltonian: Hamiltonian, record: Record) -> None:
        self.hamiltonian, self.place = hamiltonian, (hamiltonian.device, hamiltonian.dtype)
        self.system = system = hamiltonian.system
        found = {name: read_site_operators(system, name, "site") for name in "SQ" if has_group(system, name)}
        self.groups = {name: self._site_values(operators) for name, operators in found.items()}
        self.energies = Energies(hamiltonian)
        shared = self.energies.components | (self.groups["S"].components if "S" in self.groups else set())
        self.reader = VariableReader(system, shared, *self.place)
        self.quantities: list[Quantities] = []
        self.profiles: list[Quantities] = []
        self.averaged: list[str] = []
        self.detailed: list[str] = []
        self._most_frames_on_gpu: int | None = None  # known once a piece has not fitted in its memory
        self._add_standard_columns()
        self._add_operators(record)
        self._add_structure_factors(record)
        if record.topological_charge:
            self._add_topological_charge()
        self._add_profiles(record)
        add_vibration_columns(self, record)

    def add(
        self, names: list[str], measure: Callable[[Frames], Any], averaged: bool = True, detailed: bool = True
    ) -> None:
        """More columns. A name that starts with a dot is in no table."""
        for name in names:
            if name in self.averaged or name in self.detailed:
                raise _taken("record.operators", name)
            self.averaged += [name] * averaged
            self.detailed += [name] * detailed
        self.quantities.append(Quantities(names, measure))

    def add_profiles(self, names: list[str], measure: Callable[[Frames], Any], positions: np.ndarray) -> None:
        """More columns of the profiles, from values at `positions` (items, 3)."""
        taken = [*PROFILE_COLUMNS, *(name for profile in self.profiles for name in profile.names)]
        for name in names:
            if name in taken or name.endswith("_err"):
                raise _taken("record.profiles", name)
            taken.append(name)
        self.profiles.append(Quantities(names, measure, positions))

    def _add_standard_columns(self) -> None:
        self.add(["temperature"], self._temperature, detailed=False)
        self.quantities.append(Quantities(["energy", "total_energy", *SPIN_TEMPERATURE], self._energies))
        self.averaged += ["energy", "total_energy", *SPIN_TEMPERATURE]
        self.detailed += ["energy", "total_energy"]
        if "S" in self.groups:
            self.quantities.append(Quantities(["magnetization", *DIPOLES, *COMPONENTS, *POWERS], _magnetization))
            self.averaged += ["magnetization", *COMPONENTS, *POWERS]
            self.detailed += ["magnetization", *DIPOLES]
            self.add(["dipole_norm"], lambda frames: [_mean(norm_first(frames.dipoles))], averaged=False)
        if "Q" in self.groups:
            self.add(["quadrupole_norm"], self._quadrupole_norm, averaged=False)
        if self.system.modes:
            self.add(["phonon_re_norm", "phonon_im_norm"], _phonon_norms, averaged=False)

    def _operators(self, value: Any, key: str) -> tuple[list[str], list[SiteOperator]]:
        """A group gives one name for each of its operators."""
        names, operators = [], []
        for name, given in named_operators(value or {}, key).items():
            found = read_site_operators(self.system, given, key)
            names += [name] if len(found) == 1 else [f"{name}_{n}" for n in range(len(found))]
            operators += found
        return names, operators

    def _add_operators(self, record: Record) -> None:
        key = "record.operators"
        names, operators = self._operators(record.operators, key)
        for name, operator in zip(names, operators):
            in_series = (
                name in DIPOLES and "S" in self.groups and [operator] == read_site_operators(self.system, name, key)
            )
            if not in_series and (name in (*RESERVED, *self.averaged, *self.detailed) or name.endswith("_err")):
                raise _taken(key, name)
            self.averaged.append(name)
            self.detailed += [name] * (not in_series)
        own = self._site_values(operators)
        self.quantities.append(Quantities(names, lambda frames: _mean(frames.on_sites(own))))

    def _site_values(self, operators: list[SiteOperator]) -> SiteValues:
        return SiteValues(self.system, operators, *self.place)

    def _add_structure_factors(self, record: Record) -> None:
        factors = StaticFactors(self.system, record.q, record.channels, *self.place)
        self.add(factors.names, lambda frames: factors(frames.y, frames.values).values())

    def _add_topological_charge(self) -> None:
        if "S" not in self.groups:
            raise InputError("record.topological_charge", "it needs a spin. Give site.spin, or define Sx, Sy and Sz.")
        corners = triangles(self.system.lattice)

        def charge(frames: Frames) -> list[Tensor]:
            return [torch.from_numpy(topological_charge(frames.dipoles.cpu().numpy(), corners)).to(frames.y.device)]

        self.add(["topological_charge"], charge)

    def _add_profiles(self, record: Record) -> None:
        names, operators = self._operators(record.profiles, "record.profiles")
        if names:
            own = self._site_values(operators)
            positions = in_space(self.system.lattice.positions())
            self.add_profiles(names, lambda frames: frames.on_sites(own), positions)

    def _temperature(self, frames: Frames) -> list[Tensor]:
        return [_mean(frames.values[self.system.temperature]).expand(frames.y.shape[1:3])]

    def _energies(self, frames: Frames) -> list[Tensor]:
        # The user's own energy has no Laplacian, so with one the spin temperature stays empty.
        with_temperature = SPIN_TEMPERATURE[0] in frames.wanted and not self.system.extra
        electronic, bosonic, *sums = self.energies(frames.y, frames.variables, frames.values, with_temperature)
        total = electronic + bosonic + self._extra_energy(frames)
        return [each / self.system.lattice.sites for each in (electronic, total, *sums)]

    def _extra_energy(self, frames: Frames) -> Tensor | float:
        """(frames, members). The user's functions take one time, and so one frame, at once."""
        if not self.system.extra:
            return 0.0
        by_frame = []
        for y, time in zip(frames.y.unbind(1), frames.times.tolist()):
            first, *others = self.hamiltonian.extra_energies(y, time)
            by_frame.append(sum(others, first))
        return torch.stack(by_frame)

    def _quadrupole_norm(self, frames: Frames) -> list[Tensor]:
        return [_mean(norm_first(frames.on_sites(self.groups["Q"])))]

    @torch.no_grad()
    def measure(self, frames: Tensor, times: np.ndarray, names: list[str]) -> np.ndarray:
        """From (frames, members, sites, params) at `times` to (frames, members, names)."""

        def columns(piece: Frames) -> Tensor:
            found: dict[str, Tensor] = {}
            for quantities in self.quantities:
                if not set(quantities.names).isdisjoint(names):
                    found |= zip(quantities.names, quantities.measure(piece))
            return torch.stack([found[name] for name in names], -1)

        return torch.cat(self._in_pieces(columns, frames, times, names)).cpu().numpy()

    @torch.no_grad()
    def measure_profiles(self, frames: Tensor, times: np.ndarray) -> dict[str, np.ndarray]:
        """Each profile's (frames, members, items)."""

        def profiles(piece: Frames) -> dict[str, Tensor]:
            found: dict[str, Tensor] = {}
            for quantities in self.profiles:
                found |= zip(quantities.names, (values.cpu() for values in quantities.measure(piece)))
            return found

        pieces = self._in_pieces(profiles, frames, times, [])
        return {name: torch.cat([piece[name] for piece in pieces]).numpy() for name in pieces[0]}

    def _in_pieces(
        self, measure: Callable[[Frames], T], frames: Tensor, times: np.ndarray, names: list[str]
    ) -> list[T]:
        """What `measure` makes of the `frames`, taken as many at a time as suit their device."""
        results = []
        first = 0
        while first < len(frames):
            piece = slice(first, first + self._piece_length(frames))
            try:
                results.append(measure(Frames(self, frames[piece], times[piece], names)))
                first = piece.stop
            except torch.OutOfMemoryError:
                # A batch's size comes from an estimate that knows nothing of the operators that the user records.
                if frames.is_cpu or len(times[piece]) == 1:
                    raise
                self._most_frames_on_gpu = len(times[piece]) // 2
        return results

    def _piece_length(self, frames: Tensor) -> int:
        if not frames.is_cpu:
            return self._most_frames_on_gpu or len(frames)
        if not self.system.is_local:
            return 1  # FFTs round by the shape of their batch, and a CPU's results must not depend on it
        _, members, sites, _ = frames.shape
        terms = self.system.lattice.cells * len(self.system.interactions) // TERMS_PER_SITE
        return max(1, CACHED_SITES // (members * max(sites, terms)))


def _magnetization(frames: Frames) -> list[Tensor]:
    mean = _mean(frames.dipoles)
    square = sum_first(mean * mean)
    return [square.sqrt(), *mean, *mean, square, square * square]


def _phonon_norms(frames: Frames) -> list[Tensor]:
    return [_mean(norm_first(part)) for part in frames.y[frames.hamiltonian.system.layout.bosons].chunk(2)]


def _mean(values: Tensor) -> Tensor:
    return sum_last(values) / values.shape[-1]


def _taken(key: str, name: str) -> InputError:
    return InputError(key, f"the name {name!r} is taken by another column. Choose another.")
