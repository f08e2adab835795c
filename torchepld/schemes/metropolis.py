"""Monte Carlo: a step is a sweep of Metropolis moves on exp(-H / T), one colour at a time.

Variables of one colour share no term, so all of them can try their moves at once.

Gaussian modes on sites and bonds are integrated out, and drawn afresh for the new electrons at the end of the sweep.
Other local modes take moves of their own. Long-range terms act through a field that is drawn before the sweep.
A move's size depends only on what stands still during it, so nothing has to be tuned or stored.
"""

import dataclasses
import functools

import numpy as np

from ..algebra.noise import RUN_STREAMS, Stream
from ..energy.coefficient import Coefficient
from ..energy.colouring import Group, colour
from ..energy.effective import Reduction, integrate_out, terms_with
from ..energy.equilibrium import NO_EQUILIBRIUM, Equilibrium, Kind
from ..energy.phonons.modes import ModeSet, components
from ..energy.polynomial import Component, Energy
from ..energy.state_layout import AMPLITUDE_IMAG, AMPLITUDE_REAL
from ..energy.system import System
from .base import STATE, Array, Scheme, Site, Stage
from .local_moves import discrete_gradient, require_builtin_terms
from .long_range_sampling import pair_energy_change, sample_stages
from .noise import as_flat, as_pairs, mode_normals

# The longest move of the electrons. It already outweighs |c| = 1 so far that the proposal is nearly a random state.
MAX_MOVE_SIZE = 3.0
# The fixed state in which a site's field is measured. It has norm 1, and points in no special direction.
PROBE_STATE = {
    Component(AMPLITUDE_REAL, 0): 0.8,
    Component(AMPLITUDE_REAL, 1): 0.36,
    Component(AMPLITUDE_IMAG, 1): 0.48,
}
MODE_MOVE_SIZE = 2.4  # in standard deviations: the most efficient random walk on a Gaussian in one dimension
MIN_SQUARED_CONFINEMENT = 0.1  # keeps the move of a mode finite where its well is flat
NORMALS_PER_MODE = 4  # one for the move of Re a, one for the new Im a, and two for the Metropolis test


def require_temperature(system: System) -> None:
    """Refuse a model that can have no thermal start.

    Such a start samples H at t = 0 at the bath's temperature, whatever becomes of either later.
    """
    require_builtin_terms(system, "Monte Carlo")
    Equilibrium(system).require([Kind.ZERO_TEMPERATURE, Kind.GRADIENT], "a thermal start")


def require_equilibrium(system: System) -> None:
    """Refuse a model whose weight is not exp(-H / T) at all times."""
    require_builtin_terms(system, "Monte Carlo")
    Equilibrium(system).require(NO_EQUILIBRIUM, "Monte Carlo")


def scheme(system: System, dt: float) -> Scheme:
    """A sweep, and then new Gaussian modes. Monte Carlo has no time, so `dt` is not used."""
    require_equilibrium(system)
    reduction = integrate_out(system)
    moves = sweep(system, reduction, system.temperature)
    stages = list(moves.stages)
    if reduction.gaussian:
        stages.append(Stage(functools.partial(_draw_modes, reduction=reduction)))
    # A thermal start makes the same sweeps, and the run must not repeat its random numbers.
    stages = [dataclasses.replace(stage, visit=RUN_STREAMS) for stage in stages]
    return dataclasses.replace(moves, stages=stages)


def sweep(
    system: System, reduction: Reduction, temperature: Coefficient, move_size: Coefficient | None = None
) -> Scheme:
    """The moves alone, which leave the modes that are integrated out as they are.

    Args:
        system: The model.
        reduction: Its energy with the Gaussian modes integrated out.
        temperature: The one to sample at, which during annealing is not the bath's.
        move_size: That of the electrons' moves. By default it follows from their field.
    """
    colouring = colour(system, reduction.energy, reduction.explicit)
    update = functools.partial(_update, energy=reduction.energy, temperature=temperature, move_size=move_size)
    moves = [Stage(update, colour=number) for number in range(colouring.count)]
    return Scheme(sample_stages(system, temperature) + moves, colouring, rejects_moves=True)


def _update(
    site: Site, group: Group, *, energy: Energy, temperature: Coefficient, move_size: Coefficient | None
) -> None:
    """One Metropolis move of a group of variables."""
    if group.modes:
        _move_modes(site, group, energy, temperature)
    else:
        _move_electrons(site, group, energy, site.value(temperature), move_size)


def _exponential(first: Array, second: Array) -> Array:
    """Half the sum of two squared normals, which is distributed as -log(uniform).

    The Metropolis rule  uniform < exp(-change / T)  becomes  change < T * this,  and needs neither exp nor log.
    """
    return (first * first + second * second) * 0.5


def _move_electrons(
    site: Site, group: Group, energy: Energy, temperature: Array, move_size: Coefficient | None
) -> None:
    """Propose a Gaussian step of the amplitudes, put back on the unit sphere, and accept or reject it."""
    c = site.read(STATE, site.amplitudes)
    # The normals are numbered by the model's largest N, so that a site with fewer levels gets the same in all engines.
    levels = site.system.levels
    numbers = [level if kind == AMPLITUDE_REAL else levels + level for kind, level in site.amplitudes]
    normals = site.normals(Stream.METROPOLIS, [*numbers, 2 * levels, 2 * levels + 1])
    move_normals = normals[:-2]
    test_normals = normals[-2:]

    size = site.value(move_size) if move_size else _move_size_from_field(site, group, energy, temperature, c)
    proposal = site.normalised(c + size * site.existing(site.amplitudes, move_normals))

    start = site.moments(c)
    end = site.moments(proposal)
    local_change = site.total(discrete_gradient(site, energy, group, start, end) * (end - start))
    change = local_change + pair_energy_change(site, c, proposal)
    threshold = temperature * _exponential(*test_normals)
    site.move(STATE, site.amplitudes, site.where_less(change, threshold, proposal, c))


def _stiffness_factor(system: System) -> Coefficient:
    """Per site: a move of size s in the field h costs about this times |h| s^2."""
    factors = [system.berry_weight(sublattice) * (site.dimension - 1) for sublattice, site in enumerate(system.sites)]
    if len(set(factors)) == 1:
        return Coefficient.constant(factors[0])
    return Coefficient.constant(np.tile(factors, system.lattice.cells))


def _move_size_from_field(site: Site, group: Group, energy: Energy, temperature: Array, c: Array) -> Array:
    """The size at which a move of the electrons costs about T. Only the shape of `c` is used.

    The field is taken in a fixed state and not in `c`, so that the way back is as likely, as detailed balance asks.
    """
    probe = site.stack([0 * part + PROBE_STATE.get(component, 0.0) for part, component in zip(c, site.amplitudes)])
    h_real, h_imag = site.hamiltonian(site.gradient(energy, group, site.moments(probe)))
    row_squares = [site.total(real * real + imag * imag) for real, imag in zip(h_real, h_imag)]
    field = site.sqrt(site.total(row_squares))  # the Frobenius norm of h
    stiffness = site.value(site.once(_stiffness_factor, site.system)) * field
    # The second term makes the size tend to MAX_MOVE_SIZE where the field vanishes.
    return site.sqrt(temperature / (stiffness + temperature / MAX_MOVE_SIZE**2))


def _move_modes(site: Site, group: Group, energy: Energy, temperature: Coefficient) -> None:
    """Re a takes a Metropolis move. Im a stands in no other term, so it is drawn from its Gaussian.

    The modes of a group share no term, so each is accepted or rejected on its own. All arrays are (slots,).
    """
    assert group.modes is not None
    coordinates = components(group.slots)
    slot_count = len(group.slots)
    local_temperature = site.value(temperature)
    real, imag = as_pairs(site, site.read(STATE, coordinates))
    move_normals, imag_normals, *test_normals = _normals_for_modes(site, group.slots)
    width, imag_width = group.modes.thermal_widths(site, group.slots, temperature)

    def with_imag(real_part: Array) -> Array:
        return as_flat(site, [real_part, imag])

    def slope_at(real_part: Array) -> Array:
        return site.gradient(energy, group, with_imag(real_part))[:slot_count]

    # Springs and wells may confine a mode more than its own frequency does. The confinement is the curvature in units
    # of a free mode's. It is taken about 0 and not about the present Re a, so that the way back is as likely.
    slope_above = slope_at(0 * real + width)
    slope_below = slope_at(0 * real - width)
    confinement = (slope_above - slope_below) * width / (2 * local_temperature)
    free_move = MODE_MOVE_SIZE * width * move_normals
    narrowing = site.sqrt(site.sqrt(confinement * confinement + MIN_SQUARED_CONFINEMENT))
    proposal = real + free_move / narrowing

    mean_slope = discrete_gradient(site, energy, group, with_imag(real), with_imag(proposal))[:slot_count]
    changes = mean_slope * (proposal - real)
    thresholds = local_temperature * _exponential(*test_normals)
    new_real = [
        site.where_less(change, threshold, proposed, old)
        for change, threshold, proposed, old in zip(changes, thresholds, proposal, real)
    ]
    new_imag = imag_width * imag_normals
    site.move(STATE, coordinates, as_flat(site, [new_real, new_imag]))


def _normals_for_modes(site: Site, slots: tuple[int, ...]) -> list[Array]:
    """NORMALS_PER_MODE arrays (slots,) of standard normals."""
    numbers = []
    for draw in range(NORMALS_PER_MODE):
        numbers += [NORMALS_PER_MODE * slot + draw for slot in slots]
    normals = site.normals(Stream.MODE_MOVES, numbers)
    return [normals[first : first + len(slots)] for first in range(0, len(numbers), len(slots))]


def _draw_modes(site: Site, *, reduction: Reduction) -> None:
    """Draw the modes that were integrated out: each is at its rest a = -V / w, plus its thermal scatter."""
    system = site.system
    y = site.read(STATE, site.params)
    for modes in reduction.gaussian:
        coordinates = components(modes.slots)
        # The coupling is V (a + a*), so its gradient is 2 V. A sublattice need not hold every slot.
        couplings = site.once(_couplings, system, modes)
        gradient = dict(zip(site.params, site.state_gradient(couplings, y)))
        push = site.stack([gradient.get(coordinate, 0.0) for coordinate in coordinates])
        rest = push * (-0.5 * site.value(modes.inverse_frequency))

        width, _ = modes.thermal_widths(site, tuple(modes.slots), system.temperature)
        normals = as_flat(site, mode_normals(site, Stream.GIBBS, modes.slots))
        site.write(STATE, coordinates, rest + width * normals)


def _couplings(system: System, modes: ModeSet) -> Energy:
    """The terms that push these modes."""
    return tuple(terms_with(system, modes))
