"""What is measured on a state. Everything is per site, and summed in float64 in a fixed order.

`Observables` holds a list of `Quantities`: groups of columns, each with the function that measures it. The functions
take `Frames`, through which they share their intermediate results. To add a column, call `Observables.add`.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple, TypeAlias, TypeVar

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
PROFILE_COLUMNS = ("position", "sites")  # those that profiles.csv always has
CACHED_SITES = 2**16  # a CPU measures states so many sites at a time, so that the temporaries stay in its cache
TERMS_PER_SITE = 4  # a model with more has more temporaries, and counts as having more sites
T = TypeVar("T")


class Frames:
    """Some states, and what several quantities need of them, each computed once.

    Args:
        observables: What measures them.
        frames: (frames, members, sites, params).
        times: (frames,).
        names: The columns that are wanted, so that costly ones can be skipped.

    Attributes:
        y: (params, frames, members, sites), the states in float64.
        values: The model's coefficients at the `times`.
    """

    def __init__(self, observables: "Observables", frames: Tensor, times: np.ndarray, names: list[str]) -> None:
        self.observables = observables
        self.hamiltonian = observables.hamiltonian
        self.times = times
        self.wanted = names
        self.y = frames.permute(3, 0, 1, 2).to(torch.float64, memory_format=torch.contiguous_format)
        self.values = self.hamiltonian.tables(times)

    @cached_property
    def variables(self) -> Variables:
        """The moments and coordinates that the energy and the dipoles need, each (frames, members, sites)."""
        return self.observables.reader(self.y)

    def on_sites(self, operators: SiteValues) -> Tensor:
        """(operators, frames, members, sites), which is 0 at vacancies."""
        if operators.components <= self.variables.keys():  # then the state need not be read again
            return operators.of_variables(self.variables, self.values)
        return operators(self.y, self.values)

    @cached_property
    def dipoles(self) -> Tensor:
        """(3, frames, members, sites)."""
        return self.on_sites(self.observables.groups["S"])


# Gives one tensor for each of some names: a list of them, or the rows of one tensor.
MeasureColumns: TypeAlias = Callable[[Frames], Iterable[Tensor]]


class Quantities(NamedTuple):
    """Columns that are measured together.

    Attributes:
        names: Those of the columns.
        measure: Gives each column's (frames, members), or for a profile its (frames, members, items).
        positions: (items, 3), for a profile.
    """

    names: list[str]
    measure: MeasureColumns
    positions: np.ndarray | None = None


class Observables:
    """All that a run measures: the standard columns, and those that its `record` asks for.

    Attributes:
        quantities: Every group of columns that can be measured.
        averaged: The columns that the thermodynamics takes, in order.
        detailed: The columns that the series takes, in order.
        profiles: The quantities that are averaged over layers.
        groups: The dipoles "S" and the quadrupoles "Q", as far as the sites have them.
    """

    def __init__(self, hamiltonian: Hamiltonian, record: Record) -> None:
        system = hamiltonian.system
        self.hamiltonian = hamiltonian
        self.system = system
        self.device = hamiltonian.device
        self.dtype = hamiltonian.dtype
        groups = {name: read_site_operators(system, name, "site") for name in ("S", "Q") if has_group(system, name)}
        self.groups = {name: self._site_values(operators) for name, operators in groups.items()}
        self.energies = Energies(hamiltonian)
        # Nearly every measurement needs the energy and the dipoles, so their variables are read together.
        dipole_components = self.groups["S"].components if "S" in self.groups else set()
        self.reader = VariableReader(system, self.energies.components | dipole_components, self.device, self.dtype)

        self.quantities: list[Quantities] = []
        self.profiles: list[Quantities] = []
        self.averaged: list[str] = []
        self.detailed: list[str] = []
        self._max_frames_on_gpu: int | None = None  # known once a piece has not fitted in its memory
        self._add_standard_columns()
        self._add_operators(record)
        self._add_structure_factors(record)
        if record.topological_charge:
            self._add_topological_charge()
        self._add_profiles(record)
        add_vibration_columns(self, record)

    def add(self, names: list[str], measure: MeasureColumns, averaged: bool = True, detailed: bool = True) -> None:
        """More columns, for the thermodynamics if `averaged`, and for the series if `detailed`.

        A name that starts with a dot is in no table. One that is taken can only be that of a user's operator.
        """
        for name in names:
            if name in self.averaged or name in self.detailed:
                raise _name_is_taken("record.operators", name)
            if averaged:
                self.averaged.append(name)
            if detailed:
                self.detailed.append(name)
        self.quantities.append(Quantities(names, measure))

    def add_profiles(self, names: list[str], measure: MeasureColumns, positions: np.ndarray) -> None:
        """More columns of the profiles, from values at `positions` (items, 3)."""
        taken = list(PROFILE_COLUMNS)
        for profile in self.profiles:
            taken += profile.names
        for name in names:
            if name in taken or name.endswith("_err"):
                raise _name_is_taken("record.profiles", name)
            taken.append(name)
        self.profiles.append(Quantities(names, measure, positions))

    def _add_standard_columns(self) -> None:
        """Those that need no asking for. Of a group that is measured together, each table may take a part."""
        self.add(["temperature"], self._temperature, detailed=False)
        self.quantities.append(Quantities(["energy", "total_energy", *SPIN_TEMPERATURE], self._energies))
        self.averaged += ["energy", "total_energy", *SPIN_TEMPERATURE]
        self.detailed += ["energy", "total_energy"]
        if "S" in self.groups:
            self.quantities.append(Quantities(["magnetization", *DIPOLES, *COMPONENTS, *POWERS], _magnetization))
            self.averaged += ["magnetization", *COMPONENTS, *POWERS]
            self.detailed += ["magnetization", *DIPOLES]
            self.add(["dipole_norm"], lambda frames: [_site_mean(norm_first(frames.dipoles))], averaged=False)
        if "Q" in self.groups:
            self.add(["quadrupole_norm"], self._quadrupole_norm, averaged=False)
        if self.system.modes:
            self.add(["phonon_re_norm", "phonon_im_norm"], _phonon_norms, averaged=False)

    def _read_operators(self, value: object, key: str) -> tuple[list[str], list[SiteOperator]]:
        """The names and operators that the user gave under `key`. A group NAME gives NAME_0, NAME_1, and so on."""
        names = []
        operators = []
        for name, given in named_operators(value or {}, key).items():
            group = read_site_operators(self.system, given, key)
            if len(group) == 1:
                names.append(name)
            else:
                names += [f"{name}_{number}" for number in range(len(group))]
            operators += group
        return names, operators

    def _add_operators(self, record: Record) -> None:
        """The site averages of `record.operators`."""
        key = "record.operators"
        names, operators = self._read_operators(record.operators, key)
        for name, operator in zip(names, operators):
            # The series has Sx, Sy and Sz anyway, so asking for one of them only adds it to the thermodynamics.
            has_dipole_name = name in DIPOLES and "S" in self.groups
            already_in_series = has_dipole_name and [operator] == read_site_operators(self.system, name, key)
            if not already_in_series:
                if name in (*RESERVED, *self.averaged, *self.detailed) or name.endswith("_err"):
                    raise _name_is_taken(key, name)
                self.detailed.append(name)
            self.averaged.append(name)
        site_values = self._site_values(operators)
        self.quantities.append(Quantities(names, lambda frames: _site_mean(frames.on_sites(site_values))))

    def _site_values(self, operators: list[SiteOperator]) -> SiteValues:
        return SiteValues(self.system, operators, self.device, self.dtype)

    def _add_structure_factors(self, record: Record) -> None:
        """The static structure factors of `record.channels` at `record.q`."""
        factors = StaticFactors(self.system, record.q, record.channels, self.device, self.dtype)
        self.add(factors.names, lambda frames: factors(frames.y, frames.values).values())

    def _add_topological_charge(self) -> None:
        """That of the whole plane, which is the one column that is worked out in numpy."""
        if "S" not in self.groups:
            raise InputError("record.topological_charge", "it needs a spin. Give site.spin, or define Sx, Sy and Sz.")
        corners = triangles(self.system.lattice)

        def charge(frames: Frames) -> list[Tensor]:
            charges = topological_charge(frames.dipoles.cpu().numpy(), corners)
            return [torch.from_numpy(charges).to(frames.y.device)]

        self.add(["topological_charge"], charge)

    def _add_profiles(self, record: Record) -> None:
        """Those of the operators in `record.profiles`, whose items are the sites."""
        names, operators = self._read_operators(record.profiles, "record.profiles")
        if names:
            site_values = self._site_values(operators)
            positions = in_space(self.system.lattice.positions())
            self.add_profiles(names, lambda frames: frames.on_sites(site_values), positions)

    def _temperature(self, frames: Frames) -> list[Tensor]:
        """The bath's, averaged over the sites."""
        return [_site_mean(frames.values[self.system.temperature]).expand(frames.y.shape[1:3])]

    def _energies(self, frames: Frames) -> list[Tensor]:
        """Per site: energy, total_energy, and the two sums of the spin temperature."""
        # The user's own energy has no Laplacian, so with one the spin temperature stays empty.
        with_temperature = SPIN_TEMPERATURE[0] in frames.wanted and not self.system.extra
        sums = self.energies(frames.y, frames.variables, frames.values, with_temperature)
        electronic, bosonic, gradient_squared, laplacian = sums
        total = electronic + bosonic + self._extra_energy(frames)
        sites = self.system.lattice.sites
        return [electronic / sites, total / sites, gradient_squared / sites, laplacian / sites]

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
        return [_site_mean(norm_first(frames.on_sites(self.groups["Q"])))]

    @torch.no_grad()
    def measure(self, frames: Tensor, times: np.ndarray, names: list[str]) -> np.ndarray:
        """From (frames, members, sites, params) at `times` to (frames, members, names)."""

        def columns(piece: Frames) -> Tensor:
            by_name: dict[str, Tensor] = {}
            for quantities in self.quantities:
                if not set(quantities.names).isdisjoint(names):
                    by_name |= zip(quantities.names, quantities.measure(piece))
            return torch.stack([by_name[name] for name in names], -1)

        return torch.cat(self._in_pieces(columns, frames, times, names)).cpu().numpy()

    @torch.no_grad()
    def measure_profiles(self, frames: Tensor, times: np.ndarray) -> dict[str, np.ndarray]:
        """Each profile's (frames, members, items)."""

        def profiles(piece: Frames) -> dict[str, Tensor]:
            by_name: dict[str, Tensor] = {}
            for quantities in self.profiles:
                for name, values in zip(quantities.names, quantities.measure(piece)):
                    by_name[name] = values.cpu()
            return by_name

        pieces = self._in_pieces(profiles, frames, times, [])
        joined = {}
        for name in pieces[0]:
            joined[name] = torch.cat([piece[name] for piece in pieces]).numpy()
        return joined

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
                # So a GPU tries again with half as many frames, and keeps to that from then on.
                if frames.is_cpu or len(times[piece]) == 1:
                    raise
                self._max_frames_on_gpu = len(times[piece]) // 2
        return results

    def _piece_length(self, frames: Tensor) -> int:
        """How many frames to measure at once: on a GPU all that fit, and on a CPU what stays in the cache."""
        if not frames.is_cpu:
            return self._max_frames_on_gpu or len(frames)
        if not self.system.is_local:
            return 1  # FFTs round by the shape of their batch, and a CPU's results must not depend on it
        _, members, sites, _ = frames.shape
        terms = self.system.lattice.cells * len(self.system.interactions)
        effective_sites = max(sites, terms // TERMS_PER_SITE)
        return max(1, CACHED_SITES // (members * effective_sites))


def _magnetization(frames: Frames) -> list[Tensor]:
    """Of the mean dipole M: |M|, its components once for the series and once for the averages, M^2 and M^4."""
    dipole = _site_mean(frames.dipoles)  # (3, frames, members)
    square = sum_first(dipole * dipole)
    return [square.sqrt(), *dipole, *dipole, square, square * square]


def _phonon_norms(frames: Frames) -> list[Tensor]:
    """The mean length of a site's vector of Re a, and of Im a."""
    real, imaginary = frames.y[frames.hamiltonian.system.layout.bosons].chunk(2)
    return [_site_mean(norm_first(real)), _site_mean(norm_first(imaginary))]


def _site_mean(values: Tensor) -> Tensor:
    """From (..., sites) to (...,)."""
    return sum_last(values) / values.shape[-1]


def _name_is_taken(key: str, name: str) -> InputError:
    return InputError(key, f"the name {name!r} is taken by another column. Choose another.")
