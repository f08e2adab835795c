"""A model: a lattice, its kinds of site, the terms of its Hamiltonian, and a bath."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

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
from .lowering.lowering import ONE, Lowering, Term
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

TERMS: tuple[type[Term], ...] = (Bond, Onsite, Phonon, PhononBands, GlobalPhonons, Gilbert, ExtraEnergy, Cluster)
TERMS += (Disorder, Vacancies, Field, Dipolar, Vibrations, Reservoir)
SECTIONS: dict[type, str] = {kind: kind.section for kind in TERMS}
NOISES = ("classical", "quantum", "quantum-thermal")


@dataclass(frozen=True, eq=False)
class Bath:
    """The `temperature` and the `noise`: "classical", "quantum" or "quantum-thermal" (without the zero-point part).

    Classical noise has <Gamma*(t) Gamma(t')> = (2 gamma T / w) delta(t - t'). Zero-point noise ends at `cutoff`, by
    default ten times the highest phonon frequency.

    >>> room = Bath("300 * kB")  # in meV
    """

    temperature: Value = 0.0
    _: KW_ONLY
    noise: str = "classical"
    cutoff: float | str | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """A lattice, a `Site` or a list of them, the terms whose sum is H, a bath, and the `parameters` that formulas use.

    A parameter is a number or a list, which is a sweep axis: all combinations run as one batch. A parameter that is a
    tensor with `requires_grad` receives gradients through the trajectory.

    >>> terms = [Bond("-J * dot(S_i, S_j)", shell=1)]
    >>> chain = Model(Lattice("chain", 10), Site(1), terms, bath=Bath("T"), parameters={"J": 1, "T": [0.1, 0.2]})
    """

    lattice: Lattice
    site: Site | Sequence[Site]
    terms: Sequence[Term] = ()
    _: KW_ONLY
    bath: Bath = Bath()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    energy_unit: str = ""  # a label for figures and exports

    def expect(self, operator: Any, state: Tensor | np.ndarray, *, sites: Any = None) -> Tensor:
        """<O> on a state (ensembles, sites, params): (ensembles, sites), or (ensembles, sites, n) for n operators.

        It knows every kind of site, named coordinates and vacancies. Snapshots may have their leading axis. A state
        of some sites alone, as from `Record.sites`, needs their numbers in `sites`. With vacancies, give all members in
        their order.
        """
        state, points = as_state(state), Sweep(self.parameters, 1).points
        members = state.shape[-3] if state.ndim > 2 else 0
        system = self._lower(max(1, members // points))
        total = system.lattice.sites
        chosen = None if sites is None else [inputs.whole(n, "sites", 0, total - 1) for n in inputs.items(sites)]
        if state.shape[-2:] != (shape := (total if chosen is None else len(chosen), system.params)):
            raise InputError(
                "state",
                f"expected (..., {shape[0]}, {shape[1]}), not {tuple(state.shape)}. "
                "If it holds some of the sites, give their numbers as sites=[...].",
            )
        rows = system.sweep.select(None if members == system.sweep.members else [0])
        if system.occupancy and len(rows.index) != members:
            occupied = system.occupancy.initial(system.sweep.select())
            if (occupied != occupied[:1]).any() or any(isinstance(t, Vacancies) and not t.shared for t in self.terms):
                raise InputError("state", "the members' vacancies differ. Give all members, and index the result.")
        operators = SiteValues(system, read_site_operators(system, operator, "operator"), state.device, state.dtype)
        values = Values(rows, state.device, state.dtype)

        def of(frames: Tensor) -> Tensor:
            found = operators(frames.movedim(-1, 0).unsqueeze(1), values)
            return found.reshape(len(found), *frames.shape[:-1]).movedim(0, -1)

        def of_chosen(frames: Tensor) -> Tensor:
            if frames.ndim > 3:  # one at a time, as all the lattice's sites may not fit in memory for them all
                return torch.stack([of_chosen(frame) for frame in frames])
            whole = frames.new_zeros(*frames.shape[:-2], total, system.params)
            whole[..., chosen, :] = frames
            return of(whole)[..., chosen, :]

        return (of if chosen is None else of_chosen)(state).squeeze(-1)

    def _lower_on_box(self, supercell: np.ndarray) -> System:
        return dataclasses.replace(self, lattice=with_size(self.lattice, supercell))._lower(1)

    def _lower(self, ensembles: int) -> System:
        sweep, noise = Sweep(self.parameters, ensembles), inputs.choice(self.bath.noise, "bath.noise", NOISES)
        lattice, sites, g = assign_sites(self.lattice, self.site)
        identity = np.eye(max(site.dimension for site in sites), dtype=complex)
        system = System(lattice, sites, sweep, ONE, noise, [identity], g, self._lower_on_box)
        lowering, keyed = Lowering(system), keyed_terms(self)
        for rank in range(3):
            if rank == 1:
                system.temperature = lowering.value(
                    "bath.temperature", self.bath.temperature, lowering.everywhere, signed=False
                )
            for key, term in sorted(
                keyed.items(), key=lambda item: isinstance(item[1], Vibrations)
            ):  # atoms' slots last
                if term.rank == rank:
                    term._lower(lowering, key)
        for key, term in keyed.items():
            term._finish(lowering, key)
        order = {key: number for number, key in enumerate(keyed)}
        system.summaries.sort(key=lambda summary: order[summary.key])
        _add_filters(lowering, self.bath)
        if sweep.used & {"kB", "muB", "amu"} - sweep.values.keys():
            system.energy_unit = "meV"
        system.energy_unit = system.energy_unit or self.energy_unit
        if "t" in sweep.values and "t" in sweep.used:
            warn("parameters.t hides the time t in every formula. Rename it if the time was meant.")
        return adopt_reservoir_temperature(system)


def keyed_terms(model: Model) -> dict[str, Term]:
    """The terms under the keys that messages use: bond[0], bond[1], phonon[0], ..."""
    keyed, counts = {}, Counter[str]()
    for term in model.terms:
        if type(term) not in SECTIONS:
            raise InputError("terms", f"{term!r} is no term. Use {', '.join(kind.__name__ for kind in SECTIONS)}.")
        keyed[f"{term.section}[{counts[term.section]}]"] = term
        counts[term.section] += 1
    return keyed


def _add_filters(lowering: Lowering, bath: Bath) -> None:
    system = lowering.system
    if bath.cutoff is not None and system.noise != "quantum":
        raise InputError("bath.cutoff", 'only zero-point noise has a cutoff. Remove it, or set noise = "quantum".')
    if not system.phonons:
        return
    if system.warm:
        system.filters.append((filters.white if system.noise == "classical" else filters.thermal)(system.temperature))
    if system.noise != "quantum":
        return

    def usual(_: np.ndarray, members: Members) -> Tensor:
        highest = (modes.highest_frequency(members) for modes in system.phonons)
        return 10 * functools.reduce(torch.maximum, highest).view(1, -1, 1)

    cutoff = Coefficient(usual, per_place=False)
    if bath.cutoff is not None:
        cutoff = lowering.value("bath.cutoff", bath.cutoff, lowering.everywhere, signed=False)
    system.filters.append(filters.zero_point(cutoff))
