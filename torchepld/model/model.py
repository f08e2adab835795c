"""A model: a lattice, its kinds of site, the terms of its Hamiltonian, and a bath.

A `Model` only holds what the user wrote. To *lower* it is to check that, and to turn it into a `System`: the one
polynomial energy that the schemes, the engines and the measurements read.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..algebra import inputs
from ..crystal.lattice import Lattice, with_size
from ..energy import bath as filters
from ..energy.coefficient import Coefficient
from ..energy.equilibrium import adopt_reservoir_temperature
from ..energy.evaluation import SiteValues
from ..energy.sweep import Members, Sweep
from ..energy.system import System
from ..energy.values import Values
from ..errors import InputError, warn
from .input_types import Axis, Numbers, OperatorLike
from .lowering.lowering import ONE, Lowering, Rank, Term
from .lowering.operators import read_site_operators
from .lowering.sites import assign_sites
from .lowering.value import Value
from .site import Site, as_state
from .terms.bond import Bond
from .terms.cluster import Cluster
from .terms.dipolar import Dipolar
from .terms.disorder import Disorder, Vacancies
from .terms.extra_energy import ExtraEnergy
from .terms.field import Field
from .terms.gilbert import Gilbert
from .terms.onsite import Onsite
from .terms.phonon import Phonon
from .terms.phonon_arrays import GlobalPhonons, PhononBands
from .terms.reservoir import Reservoir
from .terms.vibrations import Vibrations

# Every kind of term. A run file's tables are read in an order that follows from this one, so new kinds come last.
TERMS: tuple[type[Term], ...] = (
    Bond,
    Onsite,
    Phonon,
    PhononBands,
    GlobalPhonons,
    Gilbert,
    ExtraEnergy,
    Cluster,
    Disorder,
    Vacancies,
    Field,
    Dipolar,
    Vibrations,
    Reservoir,
)
SECTIONS: dict[type, str] = {kind: kind.section for kind in TERMS}  # the name of each kind's table in a run file
NOISES = ("classical", "quantum", "quantum-thermal")
CONSTANTS_IN_MEV = {"kB", "muB", "amu"}  # a formula that uses one of these fixes the unit of energy
DEFAULT_CUTOFF_RATIO = 10  # of the end of zero-point noise to the highest phonon frequency


@dataclass(frozen=True, eq=False)
class Bath:
    """The heat bath that the damped phonons, `Gilbert` friction and reservoirs are in contact with.

    The bath reaches the electrons only through such a term. Classical noise on a mode of frequency w and damping
    gamma has

        <Gamma*(t) Gamma(t')> = (2 gamma T / w) delta(t - t').

    To heat some atoms to another temperature than the rest, add a `Reservoir`.

    Args:
        temperature: T, as an energy (default 0). It is a value like any strength, so it may be swept, and may depend
            on the time and the position.
        noise: "classical" (the default) is white, and gives every mode the energy T. "quantum" gives a mode
            (w / 2) coth(w / 2T), and "quantum-thermal" the same without the zero-point part w / 2. `Gilbert` and
            `Reservoir` take classical noise only.
        cutoff: The frequency at which zero-point noise ends, for "quantum" noise only. The default is ten times the
            highest phonon frequency.

    >>> room = Bath("300 * kB")  # in meV
    """

    temperature: Value = 0.0
    _: KW_ONLY
    noise: str = "classical"
    cutoff: float | str | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """What to simulate: a lattice, its sites, the terms whose sum is the Hamiltonian H, and a bath.

    Units have hbar = kB = 1. A model is checked when it is first used, as by `Simulation`, `ground_state` or
    `linear_modes`.

    Args:
        lattice: The crystal, its size and its boundaries.
        site: The `Site` that sits on every atom, or a list of kinds, each of which says where it sits.
        terms: The terms of H, such as `Bond`, `Onsite` and `Phonon`, and those that add friction or disorder. Messages
            count them by kind: bond[0], bond[1], phonon[0]. The default is none.
        bath: The temperature and the kind of noise. The default is T = 0.
        parameters: The names that formulas may use (default none). Each is a number, or else a list or a range such
            as {"from": 0.1, "to": 1, "count": 10}, which is a sweep axis. All combinations run as one batch, the last
            parameter fastest. A tensor with `requires_grad` receives gradients through the trajectory.
        energy_unit: A label for figures and exports (default none). It converts nothing. A term or a constant that
            fixes the unit, such as `Field` or kB, makes it "meV".

    >>> terms = [Bond("-J * dot(S_i, S_j)", shell=1)]
    >>> chain = Model(Lattice("chain", 10), Site(1), terms, bath=Bath("T"), parameters={"J": 1, "T": [0.1, 0.2]})
    """

    lattice: Lattice
    site: Site | Sequence[Site]
    terms: Sequence[Term] = ()
    _: KW_ONLY
    bath: Bath = Bath()
    parameters: Mapping[str, Axis] = field(default_factory=dict)
    energy_unit: str = ""

    def expect(self, operator: OperatorLike, state: Tensor | np.ndarray, *, sites: Numbers = None) -> Tensor:
        """The expectation <O> of one-site operators on every site of a state.

        Unlike `Site.expect`, it knows every kind of site, named coordinates and vacancies. An operator is 0 at a
        vacancy, and on a kind of site that lacks it.

        Args:
            operator: A formula such as "Sz**2", a group such as "S", a Hermitian matrix, or a list of these. It may
                hold parameters that are not swept.
            state: (ensembles, sites, params), as in `Simulation.state`. Snapshots may have their leading axis. With
                vacancies, give all members in their order.
            sites: The numbers of the sites in `state`, if it holds only some, as with `Record.sites`. The default is
                all.

        Returns:
            (..., ensembles, sites) for one operator, and (..., ensembles, sites, n) for n operators.
        """
        state = as_state(state)
        sweep_points = Sweep(self.parameters, 1).points
        member_count = state.shape[-3] if state.ndim > 2 else 0
        system = self._lower(max(1, member_count // sweep_points))
        chosen_sites = _read_chosen_sites(system, sites, state)
        members = self._members_of_state(system, member_count)
        operators = SiteValues(system, read_site_operators(system, operator, "operator"), state.device, state.dtype)
        values = Values(members, state.device, state.dtype)

        def on_all_sites(frames: Tensor) -> Tensor:
            """From (..., sites, params) to (..., sites, operators)."""
            # Inside the package a site's numbers come first, and so do the operators in the result.
            expectations = operators(frames.movedim(-1, 0).unsqueeze(1), values)
            return expectations.reshape(len(expectations), *frames.shape[:-1]).movedim(0, -1)

        def on_chosen_sites(frames: Tensor) -> Tensor:
            """The same for some sites. They are put in their places on the lattice, which tell their kinds."""
            if frames.ndim > 3:
                # One snapshot at a time, as all the lattice's sites may not fit in memory for them all.
                return torch.stack([on_chosen_sites(frame) for frame in frames])
            whole_lattice = frames.new_zeros(*frames.shape[:-2], system.lattice.sites, system.params)
            whole_lattice[..., chosen_sites, :] = frames
            return on_all_sites(whole_lattice)[..., chosen_sites, :]

        evaluate = on_all_sites if chosen_sites is None else on_chosen_sites
        return evaluate(state).squeeze(-1)

    def _members_of_state(self, system: System, member_count: int) -> Members:
        """Those whose vacancies a state of so many members has: all, or else the first, if it can stand for any."""
        is_whole_batch = member_count == system.sweep.members
        members = system.sweep.select(None if is_whole_batch else [0])
        if system.occupancy and len(members.index) != member_count:
            occupied = system.occupancy.initial(system.sweep.select())  # (members | 1, sites)
            drawn_per_member = any(isinstance(term, Vacancies) and not term.shared for term in self.terms)
            if (occupied != occupied[:1]).any() or drawn_per_member:
                raise InputError("state", "the members' vacancies differ. Give all members, and index the result.")
        return members

    def _lower_on_box(self, supercell: np.ndarray) -> System:
        """The same model on another (d, d) supercell, with one member for each sweep point."""
        return dataclasses.replace(self, lattice=with_size(self.lattice, supercell))._lower(1)

    def _lower(self, ensembles: int) -> System:
        """Check the model, and turn it into a `System` with `ensembles` members for each sweep point."""
        system = self._empty_system(ensembles)
        lowering = Lowering(system)
        terms = keyed_terms(self)

        _lower_rank(lowering, terms, Rank.RANDOM_NUMBERS)
        # The temperature is read here so that it may use the names of the disorder.
        system.temperature = lowering.value(
            "bath.temperature", self.bath.temperature, lowering.everywhere, signed=False
        )
        _lower_rank(lowering, terms, Rank.COORDINATES)
        _lower_rank(lowering, terms, Rank.ENERGY)
        for key, term in terms.items():
            term._finish(lowering, key)

        # `show` lists the terms in the user's order, and not in that of the stages.
        position = {key: number for number, key in enumerate(terms)}
        system.summaries.sort(key=lambda summary: position[summary.key])
        _add_noise_filters(lowering, self.bath)

        sweep = system.sweep
        unshadowed_constants = CONSTANTS_IN_MEV - sweep.values.keys()
        if sweep.used & unshadowed_constants:
            system.energy_unit = "meV"
        system.energy_unit = system.energy_unit or self.energy_unit
        if "t" in sweep.values and "t" in sweep.used:
            warn("parameters.t hides the time t in every formula. Rename it if the time was meant.")
        return adopt_reservoir_temperature(system)

    def _empty_system(self, ensembles: int) -> System:
        """The lattice, its sites and the sweep, without any term. The temperature is yet to be read."""
        sweep = Sweep(self.parameters, ensembles)
        noise = inputs.choice(self.bath.noise, "bath.noise", NOISES)
        lattice, sites, g = assign_sites(self.lattice, self.site)
        identity = np.eye(max(site.dimension for site in sites), dtype=complex)  # row 0 of the table of operators
        return System(lattice, sites, sweep, ONE, noise, [identity], g, self._lower_on_box)


def keyed_terms(model: Model) -> dict[str, Term]:
    """The terms under the keys that messages use: bond[0], bond[1], phonon[0], ..."""
    terms = {}
    counts = Counter[str]()
    for term in model.terms:
        if type(term) not in SECTIONS:
            kinds = ", ".join(kind.__name__ for kind in SECTIONS)
            raise InputError("terms", f"{term!r} is no term. Use {kinds}.")
        terms[f"{term.section}[{counts[term.section]}]"] = term
        counts[term.section] += 1
    return terms


def _lower_rank(lowering: Lowering, terms: dict[str, Term], rank: Rank) -> None:
    """Lower the terms of one rank in the user's order, but `Vibrations` last: atoms take the last slots of a state."""
    for key, term in sorted(terms.items(), key=lambda item: isinstance(item[1], Vibrations)):
        if term.rank == rank:
            term._lower(lowering, key)


def _read_chosen_sites(system: System, sites: Numbers, state: Tensor) -> list[int] | None:
    """The numbers of the sites that `state` holds, or None for all. Its shape must agree."""
    site_count = system.lattice.sites
    chosen = None
    if sites is not None:
        chosen = [inputs.whole(site, "sites", 0, site_count - 1) for site in inputs.items(sites)]
        site_count = len(chosen)
    if state.shape[-2:] != (site_count, system.params):
        raise InputError(
            "state",
            f"expected (..., {site_count}, {system.params}), not {tuple(state.shape)}. "
            "If it holds some of the sites, give their numbers as sites=[...].",
        )
    return chosen


def _add_noise_filters(lowering: Lowering, bath: Bath) -> None:
    """Give the phonons' noise its spectrum: a thermal part if T > 0, and for quantum noise a zero-point part."""
    system = lowering.system
    if bath.cutoff is not None and system.noise != "quantum":
        raise InputError("bath.cutoff", 'only zero-point noise has a cutoff. Remove it, or set noise = "quantum".')
    if not system.phonons:
        return
    if system.warm:
        make_filter = filters.white if system.noise == "classical" else filters.thermal
        system.filters.append(make_filter(system.temperature))
    if system.noise != "quantum":
        return
    if bath.cutoff is None:
        cutoff = _default_cutoff(system)
    else:
        cutoff = lowering.value("bath.cutoff", bath.cutoff, lowering.everywhere, signed=False)
    system.filters.append(filters.zero_point(cutoff))


def _default_cutoff(system: System) -> Coefficient:
    """For each member, a frequency well above all of its phonons."""

    def table(_times: np.ndarray, members: Members) -> Tensor:
        highest_of_sets = (modes.highest_frequency(members) for modes in system.phonons)
        highest = functools.reduce(torch.maximum, highest_of_sets)
        return DEFAULT_CUTOFF_RATIO * highest.view(1, -1, 1)

    return Coefficient(table, per_place=False)
