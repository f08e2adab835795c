"""Long-range terms in Monte Carlo: before each sweep, a Gibbs step draws a field that stands in for them.

Given the electrons, collective modes are Gaussian about their rest, and are drawn as such.

A pair term s . K . s / 2 in the sources s would let only one site move at a time. The Hubbard-Stratonovich
transformation frees the sites from one another. With a `stiffness` k that bounds K, it draws an auxiliary field of the
mean K s and the covariance T (k - K). In that field, a move that shifts one site's sources by d costs

    field . d + k |d|^2 / 2
"""

import functools

import numpy as np
import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..energy.coefficient import Coefficient
from ..energy.long_range import PairTerm
from ..energy.polynomial import FIELD, Component
from ..energy.sweep import Members
from ..energy.system import System
from ..energy.values import Values
from ..errors import InputError
from .base import STATE, Array, Host, Site, Stage, show_state
from .long_range import (
    DRAW,
    SEND,
    SOURCE,
    anharmonic_key,
    collective_modes,
    field_components,
    pair_terms,
    read_modes,
    rest_of,
    set_modes,
)
from .noise import NOISE


def sample_stages(system: System, temperature: Coefficient) -> list[Stage]:
    """The stages that draw collective modes and auxiliary fields from their Gaussians, given everything else."""
    key = anharmonic_key(system)
    if key:
        raise InputError(key, 'Monte Carlo takes only terms linear in collective modes. Use run.integrator = "split".')
    if not system.long_range:
        return []
    return [
        Stage(DRAW[Stream.GIBBS]),
        Stage(_draw_field_normals),
        Stage(SEND[STATE]),
        Stage(functools.partial(_sample, temperature=temperature), on_host=True),
        Stage(show_state),
    ]


def _field_normal_components(system: System, term: PairTerm) -> list[Component]:
    """Where the normals for a pair term's auxiliary field stand in the register NOISE."""
    # A field may need several normals. Each further one is numbered beyond the fields of all terms, so none is shared.
    field_count = sum(len(other.fields) for other in system.long_range)
    normal_components = []
    for number in term.fields:
        normal_components += [Component(FIELD, number + draw * field_count) for draw in range(term.noise_draws)]
    return normal_components


def _draw_field_normals(site: Site) -> None:
    """Put the standard normals for the auxiliary fields into the register NOISE."""
    for term in pair_terms(site.system):
        normal_components = _field_normal_components(site.system, term)
        numbers = [component.number for component in normal_components]
        site.write(NOISE, normal_components, site.normals(Stream.AUXILIARY_FIELD, numbers))


def _sample(host: Host, *, temperature: Coefficient) -> None:
    """Turn the sites' normals into new collective modes and auxiliary fields."""
    values = host.values
    for modes in collective_modes(host.system):
        coordinates = rest_of(host, modes) + modes.scatter(read_modes(host, NOISE, modes), temperature, values)
        set_modes(host, modes, coordinates)
    for term in pair_terms(host.system):
        fields = field_components(term)
        normals = host.read(NOISE, _field_normal_components(host.system, term))
        fluctuation = values[temperature].sqrt() * term.field_noise(normals, values)
        host.write(FIELD, fields, term.field(host.read(SOURCE, fields), values) + fluctuation)


def _stiffness(term: PairTerm) -> Coefficient:
    """The bound k, as a coefficient that a site can read."""

    def table(times: np.ndarray, members: Members) -> Tensor:
        values = Values(members, torch.device("cpu"), torch.float64, detached=True)
        return term.stiffness(values).reshape(1, -1, 1)

    return Coefficient(table, per_place=False)


def pair_energy_change(site: Site, c: Array, proposal: Array) -> Array:
    """k |d|^2 / 2: what the move from `c` to the `proposal` costs beyond the work against the auxiliary field."""
    change = 0.0
    for term in pair_terms(site.system):
        shift = site.evaluate(term.sources, proposal) - site.evaluate(term.sources, c)
        stiffness = site.value(site.once(_stiffness, term))
        change = change + stiffness * 0.5 * site.total(shift * shift)
    return change
