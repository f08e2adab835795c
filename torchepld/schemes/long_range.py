"""How long-range terms enter a scheme: the sites send their sources, and the host answers with fields."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..algebra.noise import Stream
from ..energy.coefficient import Coefficient
from ..energy.colouring import Group
from ..energy.long_range import CollectiveModes, LongRange, PairTerm
from ..energy.phonons.modes import components
from ..energy.polynomial import FIELD, Component, Energy, Role
from ..energy.system import System
from ..energy.values import Values
from ..errors import InputError
from .base import STATE, Array, Host, Site, Stage, show_state
from .local_moves import cayley
from .noise import NOISE, as_flat, mode_normals

SOURCE, FORCE, VELOCITY = "source", "force", "velocity"
ITERATIONS = 3  # of an implicit half step; each gains one order of symmetry in time


def field_components(term: LongRange) -> list[Component]:
    return [Component(FIELD, number) for number in term.fields]


def _collective(system: System) -> list[CollectiveModes]:
    return [term for term in system.long_range if isinstance(term, CollectiveModes)]


def _pairs(system: System) -> list[PairTerm]:
    return [term for term in system.long_range if isinstance(term, PairTerm)]


def _collective_powers(system: System) -> Iterator[tuple[Any, int]]:
    """Each interaction, and its degree in the collective modes."""
    slots = {slot for modes in _collective(system) for slot in modes.slots}
    for each in system.energy:
        yield each, max(sum(v.is_coordinate and v.component.number in slots for v in m) for m in each.polynomial)


def local_pushes(system: System) -> Energy:
    """The local terms in which collective modes stand."""
    return tuple(each for each, degree in _collective_powers(system) if degree)


def anharmonic_key(system: System) -> str:
    return next((each.key for each, degree in _collective_powers(system) if degree > 1), "")


def _send(site: Site, *, register: str) -> None:
    system, y = site.system, site.read(register, site.params)
    for term in system.long_range:
        site.write(SOURCE, field_components(term), site.evaluate(term.sources, y[: len(site.amplitudes)]))
    if pushes := site.once(local_pushes, system):
        gradient = dict(zip(site.params, site.state_gradient(pushes, y)))
        own = [each for modes in _collective(system) for each in components(modes.slots) if each in gradient]
        site.write(FORCE, own, site.stack([gradient[each] for each in own]))


SEND = {register: functools.partial(_send, register=register) for register in (STATE, "point")}


def _pair_of(host: Host, register: str, modes: CollectiveModes, present: Any = True) -> Any:
    """(2, slots, members, sites), or None if it is not `present`."""
    return host.read(register, components(modes.slots)).unflatten(0, (2, -1)) if present else None


def _is_pushed(host: Host) -> bool:
    if FORCE not in host.memo:
        host.memo[FORCE] = bool(local_pushes(host.system))
    return host.memo[FORCE]


def _rest(host: Host, modes: CollectiveModes) -> Tensor:
    force = _pair_of(host, FORCE, modes, _is_pushed(host))
    return modes.rest(host.read(SOURCE, field_components(modes)), force, host.values)


def _set_modes(host: Host, modes: CollectiveModes, coordinates: Tensor) -> None:
    host.write(STATE, components(modes.slots), coordinates.flatten(0, 1))
    host.write(FIELD, field_components(modes), modes.field(coordinates, host.values))


def _set_pair_fields(host: Host) -> None:
    for term in _pairs(host.system):
        host.write(FIELD, field_components(term), host.pair_field(term, host.read(SOURCE, field_components(term))))


def rate_stages(system: System, register: str, half_steps: int) -> list[Stage]:
    """What `Site.rate` needs at the point in `register`."""
    respond = functools.partial(_respond, register=register)
    stages = [(SEND[register], False), (respond, True)] if system.long_range else []
    return [Stage(update, half_steps=half_steps, on_host=on_host, feeds_rate=True) for update, on_host in stages]


def _respond(host: Host, *, register: str) -> None:
    _set_pair_fields(host)
    for modes in _collective(host.system):
        sources = host.read(SOURCE, field_components(modes))
        force = _pair_of(host, FORCE, modes, _is_pushed(host))
        noise = _pair_of(host, NOISE, modes, host.system.filters)
        field, velocity = modes.respond(_pair_of(host, register, modes), sources, force, noise, host.values)
        host.write(FIELD, field_components(modes), field)
        host.write(VELOCITY, components(modes.slots), velocity.flatten(0, 1))


def field_stages(system: System) -> list[Stage]:
    """The fields of the state as it is."""
    return (
        [Stage(SEND[STATE], half_steps=0), Stage(_set_fields, half_steps=0, on_host=True)] if system.long_range else []
    )


def _set_fields(host: Host) -> None:
    _set_pair_fields(host)
    for modes in _collective(host.system):
        host.write(FIELD, field_components(modes), modes.field(_pair_of(host, STATE, modes), host.values))


def _draw_normals(site: Site, *, stream: Stream) -> None:
    for modes in _collective(site.system):
        site.write(NOISE, components(modes.slots), as_flat(site, mode_normals(site, stream, modes.slots)))


DRAW = {stream: functools.partial(_draw_normals, stream=stream) for stream in (Stream.SPLIT, Stream.GIBBS)}


def collective_step_stages(system: System, duration: float, visit: int) -> list[Stage]:
    """The exact motion of collective modes among frozen electrons. An anharmonic force is taken half way along it."""
    if not _collective(system):
        return []
    stages = [Stage(DRAW[Stream.SPLIT], visit=visit)] if system.filters and system.noise == "classical" else []
    turns = ITERATIONS if anharmonic_key(system) else 1
    for turn in range(turns):
        step = functools.partial(_step_modes, duration=duration, first=turn == 0, last=turn == turns - 1)
        stages += [Stage(SEND[STATE]), Stage(step, on_host=True), Stage(show_state)]
    return stages


def _step_modes(host: Host, *, duration: float, first: bool, last: bool) -> None:
    system = host.system
    for modes in _collective(system):
        if first:
            host.memo[modes] = _pair_of(host, STATE, modes)
        white = system.temperature if system.noise == "classical" else None
        noise, start = _pair_of(host, NOISE, modes, system.filters), host.memo[modes]
        end = modes.step(start, _rest(host, modes), noise, white, duration, host.values)
        _set_modes(host, modes, end if last else (start + end) / 2)


def pair_step_stages(system: System, duration: float) -> list[Stage]:
    """The electrons turn in the field of the pair terms alone, taken half way by iteration."""
    if not _pairs(system):
        return []
    stages = [Stage(SEND[STATE])]
    for turn in range(ITERATIONS):
        stages += [Stage(_set_pair_fields, on_host=True), Stage(TURN[turn == ITERATIONS - 1], {"duration": duration})]
    return stages


def _pair_fields(system: System) -> tuple[Energy, Group]:
    energy = tuple(each for each in system.interactions if each.role == Role.PAIR_FIELD)
    return energy, Group(None, (), list(system.sublattices), Coefficient.constant(0), 1, "")


def _turn_in_pair_field(site: Site, duration: Array, *, last: bool) -> None:
    """The sources of a pair term are linear in the moments."""
    c, (energy, electrons) = site.read(STATE, site.amplitudes), site.once(_pair_fields, site.system)
    end = cayley(site, c, site.gradient(energy, electrons, site.moments(c)), duration)
    if last:
        return site.move(STATE, site.amplitudes, site.normalised(end))
    for term in _pairs(site.system):
        site.write(
            SOURCE, field_components(term), (site.evaluate(term.sources, c) + site.evaluate(term.sources, end)) * 0.5
        )


TURN = {last: functools.partial(_turn_in_pair_field, last=last) for last in (False, True)}


def sample_stages(system: System, temperature: Coefficient) -> list[Stage]:
    """Draws collective modes and auxiliary fields from their Gaussians, given everything else."""
    if key := anharmonic_key(system):
        raise InputError(key, 'Monte Carlo takes only terms linear in collective modes. Use run.integrator = "split".')
    if not system.long_range:
        return []
    sample = Stage(functools.partial(_sample, temperature=temperature), on_host=True)
    return [Stage(DRAW[Stream.GIBBS]), Stage(_draw_field_normals), Stage(SEND[STATE]), sample, Stage(show_state)]


def _field_draws(system: System, term: PairTerm) -> list[Component]:
    fields = sum(len(each.fields) for each in system.long_range)
    return [Component(FIELD, number + draw * fields) for number in term.fields for draw in range(term.noise_draws)]


def _draw_field_normals(site: Site) -> None:
    for term in _pairs(site.system):
        draws = _field_draws(site.system, term)
        site.write(NOISE, draws, site.normals(Stream.AUXILIARY_FIELD, [each.number for each in draws]))


def _sample(host: Host, *, temperature: Coefficient) -> None:
    for modes in _collective(host.system):
        _set_modes(
            host, modes, _rest(host, modes) + modes.scatter(_pair_of(host, NOISE, modes), temperature, host.values)
        )
    for term in _pairs(host.system):
        own = field_components(term)
        normals = host.read(NOISE, _field_draws(host.system, term))
        noise = host.values[temperature].sqrt() * term.field_noise(normals, host.values)
        host.write(FIELD, own, term.field(host.read(SOURCE, own), host.values) + noise)


def _stiffness(term: PairTerm) -> Coefficient:
    def table(_: Any, members: Any) -> Tensor:
        return term.stiffness(Values(members, torch.device("cpu"), torch.float64, detached=True)).reshape(1, -1, 1)

    return Coefficient(table, per_place=False)


def pair_energy_change(site: Site, c: Array, proposal: Array) -> Array:
    """What a move costs beyond the work against the auxiliary field."""
    change = 0.0
    for term in _pairs(site.system):
        shift = site.evaluate(term.sources, proposal) - site.evaluate(term.sources, c)
        change = change + site.value(site.once(_stiffness, term)) * 0.5 * site.total(shift * shift)
    return change
