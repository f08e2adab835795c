"""The noise that a step draws once and holds through its stages, in the register "noise".

White noise of the spectrum S becomes a constant of the variance S / dt within each step. Coloured noise comes from
white noise through the filters that `energy.bath` explains, whose states are part of a site's state.
"""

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
    """The stages that draw the held noise. A scheme that draws the phonons' noise itself passes `phonons=False`."""
    stages = []
    if phonons and system.filters:
        stages.append(Stage(draw_phonon_noise))
    if system.friction and system.warm:
        stages.append(Stage(draw_friction_noise))
    return stages


def friction_components(system: System) -> list[Component]:
    """Where the frictions' noise is held: one component for each operator of each friction."""
    operator_count = sum(len(term.operators) for term in system.friction)
    return [Component("friction", number) for number in range(operator_count)]


def mode_normals(site: Site, stream: int, slots: range | tuple[int, ...]) -> Array:
    """(2, slots): standard normals for the real and the imaginary part of each mode."""
    real_numbers = [2 * slot for slot in slots]
    imag_numbers = [2 * slot + 1 for slot in slots]
    return as_pairs(site, site.normals(stream, real_numbers + imag_numbers))


def as_pairs(site: Site, flat: Array) -> Array:
    """From the (2 slots,) values of `components(slots)` to (2, slots): the real parts, and the imaginary ones."""
    slot_count = len(flat) // 2
    return site.stack([flat[:slot_count], flat[slot_count:]])


def as_flat(site: Site, pairs: Array) -> Array:
    """The inverse of `as_pairs`."""
    return site.stack([*pairs[0], *pairs[1]])


def _friction_deviation(friction: Coefficient, temperature: Coefficient, dt: float) -> Coefficient:
    """sqrt(2 T K / dt), as the fluctuation-dissipation theorem asks of a friction K."""
    return Coefficient.derive(lambda k, t: safe_root(k * t * (2 / dt)), friction, temperature)


def draw_friction_noise(site: Site) -> None:
    """A stage that draws the random field eta on each damped operator."""
    system = site.system
    strengths = []
    for term in system.friction:
        strengths += [term.strength] * len(term.operators)
    normals = site.normals(Stream.FRICTION, range(len(strengths)))
    deviations = [site.once(_friction_deviation, strength, system.temperature, site.dt) for strength in strengths]
    eta = [site.value(deviation) * normal for deviation, normal in zip(deviations, normals)]
    site.write(NOISE, friction_components(system), site.stack(eta))


def draw_phonon_noise(site: Site) -> None:
    """A stage that draws the random force Gamma on each mode.

    Collective modes get xi instead, since the factor sqrt(gamma / w) between the two belongs to mode space.
    """
    system = site.system
    for modes in system.phonons:
        coordinates = components(modes.slots)
        if isinstance(modes, LocalAtoms):
            # Only reservoirs act on them, in stages of their own.
            site.write(NOISE, coordinates, site.stack([0.0] * len(coordinates)))
            continue
        outputs = []
        first_state = 0
        for bath_filter in system.filters:
            outputs.append(_filtered(site, modes, bath_filter, first_state))
            first_state += 2 * system.modes * len(bath_filter.poles)
        site.write(NOISE, coordinates, as_flat(site, site.total(outputs)))


def _pole_components(system: System, modes: ModeSet, first_state: int) -> list[Component]:
    """Where these modes keep one pole's states. A pole has the real parts of all slots, then the imaginary parts."""
    real_parts = [Component(FILTER, first_state + slot) for slot in modes.slots]
    imag_parts = [Component(FILTER, first_state + system.modes + slot) for slot in modes.slots]
    return real_parts + imag_parts


def _filtered(site: Site, modes: ModeSet, bath_filter: Filter, first_state: int) -> Array:
    """(2, slots): one filter's noise for this step. Its states, numbered from `first_state` on, advance by a step."""
    system = site.system
    white = mode_normals(site, bath_filter.stream, modes.slots)
    direct_gain, kick_size, growths = site.once(Filter.coefficients, bath_filter, site.dt)
    mode_gain = modes.noise_gain if modes.is_local else None
    if bath_filter.direct:  # white noise, which needs no states
        return site.value(site.once(Coefficient.product, mode_gain, direct_gain)) * white

    kick = site.value(kick_size) * white
    coordinates = components(modes.slots)
    output: Array = 0.0
    for number, (pole, residue, growth) in enumerate(zip(bath_filter.poles, bath_filter.residues, growths)):
        state_components = _pole_components(system, modes, first_state + 2 * system.modes * number)
        old_state = as_pairs(site, site.read(STATE, state_components))

        # An implicit midpoint step of  du/dt = pole u + white noise.  The output is taken at its middle.
        kicked = old_state + kick
        growth_real = site.value(growth[0])
        growth_imag = site.value(growth[1]) if pole.imag else 0.0
        half_change = kick + times(site, kicked, growth_real, growth_imag)
        middle = old_state + half_change
        output = output + times(site, middle, float(residue.real), float(residue.imag))
        site.write(STATE, state_components, as_flat(site, old_state + 2 * half_change))

        # A kernel computes a value only when it is stored. Summing at the end would keep every pole in registers.
        site.write(NOISE, coordinates, as_flat(site, output))
        output = as_pairs(site, site.read(NOISE, coordinates))
    return site.value(site.once(Coefficient.product, mode_gain, bath_filter.scale)) * output
