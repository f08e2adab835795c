"""The noise that a step draws once and holds through its stages, in the register "noise"."""

from ..algebra.noise import Stream
from ..energy.bath import Filter
from ..energy.coefficient import Coefficient
from ..energy.phonons.atoms import LocalAtoms
from ..energy.phonons.modes import ModeSet, components, safe_root, times
from ..energy.polynomial import Component
from ..energy.state_layout import FILTER
from ..energy.system import System
from .base import STATE, Array, Site, Stage

NOISE = "noise"


def noise_stages(system: System, phonons: bool = True) -> list[Stage]:
    stages = [Stage(draw_phonon_noise)] if phonons and system.filters else []
    return stages + ([Stage(draw_friction_noise)] if system.friction and system.warm else [])


def friction_components(system: System) -> list[Component]:
    """One for each operator of each friction."""
    return [Component("friction", n) for n in range(sum(len(term.operators) for term in system.friction))]


def mode_normals(site: Site, stream: int, slots: range | tuple[int, ...]) -> Array:
    """(2, slots)."""
    normals = site.normals(stream, [2 * slot + part for part in range(2) for slot in slots])
    return as_pairs(site, normals)


def as_pairs(site: Site, flat: Array) -> Array:
    """From `components(slots)` to (2, slots)."""
    return site.stack([flat[: len(flat) // 2], flat[len(flat) // 2 :]])


def as_flat(site: Site, pairs: Array) -> Array:
    return site.stack([*pairs[0], *pairs[1]])


def _friction_deviation(friction: Coefficient, temperature: Coefficient, dt: float) -> Coefficient:
    return Coefficient.derive(lambda k, heat: safe_root(k * heat * (2 / dt)), friction, temperature)


def draw_friction_noise(site: Site) -> None:
    """eta, of variance 2 T K / dt."""
    strengths = [term.strength for term in site.system.friction for _ in term.operators]
    normals = site.normals(Stream.FRICTION, range(len(strengths)))
    deviations = [site.once(_friction_deviation, each, site.system.temperature, site.dt) for each in strengths]
    kicks = [site.value(deviation) * normal for deviation, normal in zip(deviations, normals)]
    site.write(NOISE, friction_components(site.system), site.stack(kicks))


def draw_phonon_noise(site: Site) -> None:
    """Gamma; or for collective modes xi, which they scale in mode space. `energy.bath` explains the filters."""
    for modes in site.system.phonons:
        if isinstance(modes, LocalAtoms):  # only reservoirs act on them
            site.write(NOISE, components(modes.slots), site.stack([0.0] * 2 * len(modes.slots)))
            continue
        shares, first_state = [], 0
        for part in site.system.filters:
            shares.append(_filtered(site, modes, part, first_state))
            first_state += 2 * site.system.modes * len(part.poles)
        site.write(NOISE, components(modes.slots), as_flat(site, site.total(shares)))


def _filtered(site: Site, modes: ModeSet, part: Filter, first_state: int) -> Array:
    white, count = mode_normals(site, part.stream, modes.slots), site.system.modes
    direct, kick_size, growth = site.once(Filter.coefficients, part, site.dt)
    gain = modes.noise_gain if modes.is_local else None
    if part.direct:
        return site.value(site.once(Coefficient.product, gain, direct)) * white
    kick, own, output = site.value(kick_size) * white, components(modes.slots), 0.0
    for pole, (residue, (real, imag)) in enumerate(zip(part.residues, growth)):
        first = first_state + 2 * count * pole
        states = [Component(FILTER, first + count * half + slot) for half in range(2) for slot in modes.slots]
        old = as_pairs(site, site.read(STATE, states))
        change = kick + times(site, old + kick, site.value(real), site.value(imag) if part.poles[pole].imag else 0.0)
        output = output + times(site, old + change, float(residue.real), float(residue.imag))
        site.write(STATE, states, as_flat(site, old + 2 * change))
        # A kernel computes a value only when it is stored. Summing at the end would keep every pole in registers.
        site.write(NOISE, own, as_flat(site, output))
        output = as_pairs(site, site.read(NOISE, own))
    return site.value(site.once(Coefficient.product, gain, part.scale)) * output
