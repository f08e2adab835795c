"""How long-range terms enter a scheme: the sites send their sources, and the host answers with fields.

There are two kinds of such terms (see `energy.long_range`). A *pair term* couples all sites directly, as dipoles do.
*Collective modes* are bosons that spread over the lattice. They are stored in real space, in slots of the sites.

This module has the exchange between sites and host, and the stages that the Runge-Kutta rules need. `long_range_split`
and `long_range_sampling` build on it for the split scheme and for Monte Carlo.
"""

import functools
from collections.abc import Iterator

from torch import Tensor

from ..algebra.noise import Stream
from ..energy.long_range import CollectiveModes, LongRange, PairTerm
from ..energy.phonons.modes import components
from ..energy.polynomial import FIELD, Component, Energy, Interaction, Monomial
from ..energy.system import System
from .base import POINT, STATE, Host, Site, Stage
from .noise import NOISE, as_flat, mode_normals

# The registers through which sites and host talk, besides FIELD
SOURCE = "source"  # from the sites: the operators that a long-range term couples to
FORCE = "force"  # from the sites: the gradient of local terms by the coordinates of collective modes
VELOCITY = "velocity"  # from the host: the time derivative of those coordinates


def field_components(term: LongRange) -> list[Component]:
    """Where a term's sources stand in the register SOURCE, and its fields in FIELD."""
    return [Component(FIELD, number) for number in term.fields]


def collective_modes(system: System) -> list[CollectiveModes]:
    return [term for term in system.long_range if isinstance(term, CollectiveModes)]


def pair_terms(system: System) -> list[PairTerm]:
    return [term for term in system.long_range if isinstance(term, PairTerm)]


def _degrees_in_collective_modes(system: System) -> Iterator[tuple[Interaction, int]]:
    """Each local interaction, and its degree in the coordinates of collective modes."""
    slots: set[int] = set()
    for modes in collective_modes(system):
        slots.update(modes.slots)

    def degree(monomial: Monomial) -> int:
        return sum(variable.is_coordinate and variable.component.number in slots for variable in monomial)

    for interaction in system.energy:
        yield interaction, max(map(degree, interaction.polynomial))


def local_pushes(system: System) -> Energy:
    """The local terms in which collective modes stand."""
    return tuple(interaction for interaction, degree in _degrees_in_collective_modes(system) if degree > 0)


def anharmonic_key(system: System) -> str:
    """The key of the first local term that is not linear in collective modes, or "" if there is none."""
    for interaction, degree in _degrees_in_collective_modes(system):
        if degree > 1:
            return interaction.key
    return ""


# What the sites do


def _send(site: Site, *, register: str) -> None:
    """Publish the sources, and the local force on collective modes, at the point in `register`."""
    system = site.system
    y = site.read(register, site.params)
    for term in system.long_range:
        sources = site.evaluate(term.sources, y[: len(site.amplitudes)])
        site.write(SOURCE, field_components(term), sources)

    pushes = site.once(local_pushes, system)
    if not pushes:
        return
    gradient = dict(zip(site.params, site.state_gradient(pushes, y)))
    coordinates = []
    for modes in collective_modes(system):
        # A sublattice need not hold every slot.
        coordinates += [coordinate for coordinate in components(modes.slots) if coordinate in gradient]
    site.write(FORCE, coordinates, site.stack([gradient[coordinate] for coordinate in coordinates]))


def _draw_normals(site: Site, *, stream: Stream) -> None:
    """Put a standard normal for each coordinate of the collective modes into the register NOISE."""
    for modes in collective_modes(site.system):
        normals = mode_normals(site, stream, modes.slots)
        site.write(NOISE, components(modes.slots), as_flat(site, normals))


# These updates are made once, so that all stages which use one share its generated code.
SEND = {register: functools.partial(_send, register=register) for register in (STATE, POINT)}
DRAW = {stream: functools.partial(_draw_normals, stream=stream) for stream in (Stream.SPLIT, Stream.GIBBS)}


# What the host does. Tensors of collective modes are (2, slots, members, sites), in real space.


def read_modes(host: Host, register: str, modes: CollectiveModes) -> Tensor:
    """What a register holds for the real and the imaginary parts of these modes."""
    return host.read(register, components(modes.slots)).unflatten(0, (2, -1))


def read_noise(host: Host, modes: CollectiveModes) -> Tensor | None:
    """The noise that the sites have drawn for these modes, or None if the bath has no noise."""
    return read_modes(host, NOISE, modes) if host.system.filters else None


def _read_force(host: Host, modes: CollectiveModes) -> Tensor | None:
    """The force that the sites have sent, or None if no local term pushes collective modes."""
    if FORCE not in host.memo:  # the answer takes a walk through the whole polynomial
        host.memo[FORCE] = bool(local_pushes(host.system))
    return read_modes(host, FORCE, modes) if host.memo[FORCE] else None


def rest_of(host: Host, modes: CollectiveModes) -> Tensor:
    """The coordinates at which these modes would rest, under the sources and the force that were last sent."""
    force = _read_force(host, modes)
    sources = host.read(SOURCE, field_components(modes))
    return modes.rest(sources, force, host.values)


def set_modes(host: Host, modes: CollectiveModes, coordinates: Tensor) -> None:
    """Put new coordinates into the state, and give the sites the field that goes with them."""
    host.write(STATE, components(modes.slots), coordinates.flatten(0, 1))
    host.write(FIELD, field_components(modes), modes.field(coordinates, host.values))


def set_pair_fields(host: Host) -> None:
    """Answer the sources of each pair term with its field."""
    for term in pair_terms(host.system):
        fields = field_components(term)
        host.write(FIELD, fields, host.pair_field(term, host.read(SOURCE, fields)))


def _set_fields(host: Host) -> None:
    """Give the sites the fields of all long-range terms, for the state as it is."""
    set_pair_fields(host)
    for modes in collective_modes(host.system):
        host.write(FIELD, field_components(modes), modes.field(read_modes(host, STATE, modes), host.values))


def _respond(host: Host, *, register: str) -> None:
    """Give the sites all fields, and the velocity of collective modes, at the point in `register`."""
    set_pair_fields(host)
    for modes in collective_modes(host.system):
        sources = host.read(SOURCE, field_components(modes))
        force = _read_force(host, modes)
        noise = read_noise(host, modes)
        field, velocity = modes.respond(read_modes(host, register, modes), sources, force, noise, host.values)
        host.write(FIELD, field_components(modes), field)
        host.write(VELOCITY, components(modes.slots), velocity.flatten(0, 1))


# Stages


def rate_stages(system: System, register: str, half_steps: int) -> list[Stage]:
    """The stages that prepare `Site.rate` at the point in `register`."""
    if not system.long_range:
        return []
    respond = functools.partial(_respond, register=register)
    return [
        Stage(SEND[register], half_steps=half_steps, feeds_rate=True),
        Stage(respond, half_steps=half_steps, on_host=True, feeds_rate=True),
    ]


def field_stages(system: System) -> list[Stage]:
    """The stages that set the fields of the state as it is, at the time at which the step starts."""
    if not system.long_range:
        return []
    return [Stage(SEND[STATE], half_steps=0), Stage(_set_fields, half_steps=0, on_host=True)]
