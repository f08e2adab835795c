"""The protocol of a run: how it steps (`Run`), how it starts (`Initial`), and what it keeps (`Record`).

Each class is a table of the run file, and its fields are the table's keys. It checks what can be checked without a
model, and stores it in a plain form: 1e4 steps become an int, and "RK4" becomes "rk4". The *readers* that do so take
a value and its key, and serve the tables of `scattering_protocol.py` too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..algebra import inputs
from ..algebra.noise import MAX_STEPS
from ..energy.sweep import Sweep
from ..errors import InputError
from .input_types import Axis, NamedOperators, Numbers

Reader = Callable[[object, str], object]  # from a value and its key to the checked value, or else an InputError

MAX_STEP_COUNT = MAX_STEPS // 2  # `thermalize` and `steps` together must fit in the noise's counter
MAX_COUNT = 2**31 - 1  # of members, starts, sweeps and steps between samples: a signed 32-bit integer
MAX_SEED = 2**63 - 1  # a signed 64-bit integer


def read_fields(table: object, section: str, **readers: Reader) -> None:
    """Replace each named field of a frozen dataclass by what its reader makes of it.

    A field that is None stays so, unless it has no default: then its reader refuses it.
    """
    for name, read in readers.items():
        value = getattr(table, name)
        has_default = hasattr(type(table), name)
        if value is not None or not has_default:
            object.__setattr__(table, name, read(value, f"{section}.{name}"))


def one_of(*options: str) -> Reader:
    """The reader of a choice among some words."""
    return partial(inputs.choice, options=options)


def whole_number(minimum: int, maximum: int) -> Reader:
    """The reader of an integer in a range, ends included."""
    return lambda value, key: inputs.whole(value, key, minimum, maximum)


def axis(value: object, key: str) -> np.ndarray:
    """Read (n,) numbers from a number, a list, or a range that is written as under [parameters]."""
    # It is read as a sweep over one parameter, and that parameter's name is taken out of any message.
    try:
        parameter = value if isinstance(value, Mapping) else inputs.items(value)
        values = Sweep({"axis": parameter}, 1).values["axis"]
    except InputError as error:
        raise InputError(error.key.replace("parameters.axis", key), error.message) from None
    return np.asarray(values, float)


def not_negative(value: object, key: str) -> float:
    """Read a number of 0 or more."""
    number = inputs.number(value, key)
    if number < 0:
        raise InputError(key, f"{number:g} is negative. Give 0 or more.")
    return number


def flag(value: object, key: str) -> bool:
    """Read true or false. Nothing else will do, since the text "false" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(key, "write true or false, without quotes.")
    return bool(value)


class Traits(NamedTuple):
    """What a scheme is like on any model. What depends on the model is in its `Scheme`.

    Attributes:
        monte_carlo: A step is a sweep of random moves. It needs no bath and no dt, and follows no motion in time.
        exact_at_any_dt: A step of any length keeps exp(-H / T), unless the `Scheme` has a caveat.
        works_in_angles: It can integrate Nemoto's angles in place of the amplitudes.
    """

    monte_carlo: bool = False
    exact_at_any_dt: bool = False
    works_in_angles: bool = False


INTEGRATORS = {
    "rk4": Traits(works_in_angles=True),
    "midpoint": Traits(works_in_angles=True),
    "split": Traits(exact_at_any_dt=True),
    "metropolis": Traits(monte_carlo=True, exact_at_any_dt=True),
}


@dataclass(frozen=True, kw_only=True)
class Run:
    """How long a run lasts, how it steps, and how many copies of the model it holds.

    Each *member* is one copy of the lattice, with its own noise. It takes `thermalize` steps, and then `steps` more,
    which are sampled. Time is in units of hbar / energy.

    Args:
        dt: The time step (default 0.01). `Simulation.describe` gives a safe one.
        steps: The steps that are sampled (default 0). A stored run can be extended by raising it.
        thermalize: The steps before the first sample (default 0).
        sample_every: The steps between two samples of the thermodynamic averages (default 100).
        ensembles: The members for each sweep point (default 1).
        seed: The seed of the noise and of random starts (default 0). `Disorder` and `Vacancies` have their own.
        integrator: For trajectories and spectra, "rk4" (the default, and the paper's) or "midpoint". For averages in
            equilibrium, "split", which allows a much longer dt, or "metropolis", whose steps are Monte Carlo sweeps.
        chart: The variables that are integrated: "amplitudes" (the default), or the paper's "angles", which only "rk4"
            and "midpoint" take.
        checkpoint_seconds: The wall time between the checkpoints of a run that has a folder (default 60).
        tempering: The name of a swept parameter, such as "T", along which neighbours swap their states (parallel
            tempering). The default is none.

    >>> Run(integrator="split", dt=1, thermalize=1000, steps=1e4, ensembles=8).last_step
    11000
    """

    dt: float = 0.01
    steps: int = 0
    thermalize: int = 0
    sample_every: int = 100
    ensembles: int = 1
    seed: int = 0
    integrator: str = "rk4"
    chart: str = "amplitudes"
    checkpoint_seconds: float = 60.0
    tempering: str | None = None

    def __post_init__(self) -> None:
        read_fields(
            self,
            "run",
            dt=inputs.positive,
            steps=whole_number(0, MAX_STEP_COUNT),
            thermalize=whole_number(0, MAX_STEP_COUNT),
            checkpoint_seconds=inputs.number,
            sample_every=whole_number(1, MAX_COUNT),
            ensembles=whole_number(1, MAX_COUNT),
            seed=whole_number(0, MAX_SEED),
            integrator=one_of(*INTEGRATORS),
            chart=one_of("amplitudes", "angles"),
        )
        if not isinstance(self.tempering, str | None):
            raise InputError("run.tempering", 'expected the name of a swept parameter, such as "T".')
        if self.chart == "angles" and not self._traits.works_in_angles:
            raise InputError("run.chart", f'the {self.integrator} scheme works on amplitudes. Remove chart = "angles".')
        if inputs.number(self.checkpoint_seconds, "run.checkpoint_seconds") < 0:
            raise InputError("run.checkpoint_seconds", "it is negative. Give 0 or more seconds.")

    @property
    def _traits(self) -> Traits:
        return INTEGRATORS[self.integrator]

    @property
    def last_step(self) -> int:
        """The step at which the run ends: `thermalize` + `steps`."""
        return self.thermalize + self.steps


@dataclass(frozen=True, eq=False)
class Initial:
    """The state from which a run starts, or about which linear modes are taken.

    Give at most one of `state`, `directions`, `amplitudes` and `file`. Without any, a run starts at random, or from
    the magnetic moments of an imported mCIF.

    Args:
        state: "random" is uniform on CP^(N-1), site by site. "ground" takes the best of many minimisations. "thermal"
            anneals to the bath's temperature by Monte Carlo.
        directions: A Cartesian vector, or a list of them, along which the spins point. They are normalised, and
            repeated over the sites.
        amplitudes: A vector of N complex amplitudes, or a list of them. They are normalised and repeated likewise.
        file: The path of a stored state, such as a run's state.npy, or of an OVF file.
        phonons: "random" draws Re a and Im a with a standard deviation of 0.3. "rest" puts the modes where no force
            acts, at a = -g O / w, and "zero" at a = 0. By default they suit the state: random, at rest, Boltzmann,
            or from the file.
        starts: The fewest random starts that the search for a ground state minimises (default 8).
        sweeps: The Monte Carlo sweeps of a thermal start (default 600).
        relax: Whether ground states and linear modes first take a given state to the minimum below it (default true).
            A run never does.

    >>> neel = Initial(directions=[[0, 0, 1], [0, 0, -1]])
    """

    state: str | None = None
    directions: Numbers = None
    amplitudes: Numbers = None
    file: str | Path | None = None
    phonons: str | None = None
    starts: int = 8
    sweeps: int = 600
    relax: bool = True

    def __post_init__(self) -> None:
        inputs.at_most_one("initial", self, ("state", "directions", "amplitudes", "file"))
        read_fields(
            self,
            "initial",
            state=one_of("random", "ground", "thermal"),
            phonons=one_of("random", "rest", "zero"),
            starts=whole_number(1, MAX_COUNT),
            sweeps=whole_number(1, MAX_COUNT),
            relax=flag,
        )
        if not isinstance(self.file, str | Path | None):
            raise InputError("initial.file", 'expected a path in quotes, such as "state.npy".')

    @property
    def _is_random(self) -> bool:
        """Whether nothing but a random start was asked for."""
        is_given = self.directions is not None or self.amplitudes is not None or self.file is not None
        return self.state in (None, "random") and not is_given


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """What a run keeps, beyond the energies and moments that it always measures.

    "Both tables" are `Results.series`, which follows each member in time, and `Results.thermodynamics`, which
    averages the samples. For S(q, omega), use `Spectrum`.

    Args:
        series: The rows of the time series for each member, with step 0 and the last (default 200).
        spacing: How the rows and the snapshots are spread over the run: "even" (the default) or "log".
        operators: One-site operators whose site averages join both tables: a list of formulas, or a table of
            NAME = operator. The default is none.
        q: Wave vectors in reciprocal lattice units, whose static structure factors |x(q)|^2 join both tables. The
            default is none.
        channels: The x of those structure factors, written as for `Spectrum`, with the same default. It needs `q`.
        snapshots: How many states to keep (default 0).
        sites: The numbers of the sites that the snapshots hold. The default is all.
        snapshot_times: In place of `snapshots`, their times from the start of thermalisation: a list or a range. Each
            is taken at the nearest step.
        topological_charge: Whether a plane's skyrmion number, by Berg and Luescher's solid angles, joins both tables
            (default false).
        profiles: Operators, written as for `operators`, to average over time and over each layer across `direction`.
            The default is none.
        direction: That of the profiles: "x", "y", "z" or a Cartesian vector; or "a" (the default), "b" or "c" for the
            lattice planes that are stacked along that lattice vector.

    >>> Record(snapshot_times=[0, 2.5, 10], profiles=["Sz"], direction="x").series
    200
    """

    series: int = 200
    spacing: str = "even"
    operators: NamedOperators | None = None
    q: Numbers = None
    channels: NamedOperators | None = None
    snapshots: int = 0
    sites: Sequence[int] | None = None
    snapshot_times: Axis = None
    topological_charge: bool = False
    profiles: NamedOperators | None = None
    direction: str | Sequence[float] | None = None

    def __post_init__(self) -> None:
        read_fields(
            self,
            "record",
            series=whole_number(0, MAX_STEP_COUNT),
            snapshots=whole_number(0, MAX_STEP_COUNT),
            spacing=one_of("even", "log"),
            topological_charge=flag,
        )
        if self.channels is not None and self.q is None:
            raise InputError("record.channels", "there is no wave vector to record them at. Add record.q.")
        if self.snapshot_times is not None and self.snapshots:
            raise InputError("record.snapshot_times", "it cannot stand beside record.snapshots. Keep one of them.")
        if self.sites is not None and not self.snapshots and self.snapshot_times is None:
            raise InputError("record.sites", "there are no snapshots to take of them. Add record.snapshots.")
        if self.direction is not None and not self.profiles:
            raise InputError("record.direction", "there is no profile to take along it. Add record.profiles.")
