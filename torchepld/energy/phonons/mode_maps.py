"""The paper's equation for one normal mode, as linear maps on its X and P, where a = (w X + i P) / sqrt(2 w).

A map is given by columns: what each field adds to X and to P. The fields are u and p, the `slope` dH/du, the `speed`
dH/dp, and the two parts of the bath's xi.
"""

from typing import NamedTuple

from ..coefficient import Coefficient
from .mode_transform import ModeMap
from .modes import Oscillators, free_step, safe_root

ROOT_MASS_POWERS = {"u": 1, "p": -1, "slope": -1, "speed": 1, "xi_real": 0, "xi_imag": 0}
MINUS = Coefficient.constant(-1)
product = Coefficient.product


class Columns(NamedTuple):
    by_field: dict[str, tuple[Coefficient | None, ...]]
    after: tuple[int, ...] = (-1, 1)  # the powers of sqrt(M) that lead back to u and p


def mode_map(columns: Columns, fields: list[str]) -> ModeMap:
    rows = list(zip(*(columns.by_field[name] for name in fields)))
    return ModeMap(rows, tuple(ROOT_MASS_POWERS[name] for name in fields), columns.after)


def _times(column: tuple[Coefficient, ...], *factors: Coefficient) -> tuple[Coefficient, ...]:
    return tuple(product(entry, *factors) for entry in column)


def _complex_factor(modes: Oscillators, real: Coefficient, imag: Coefficient) -> list[tuple[Coefficient, ...]]:
    """The columns X and P of a product of a with that number."""
    return [(real, product(imag, modes.frequency)), (product(MINUS, imag, modes.inverse_frequency), real)]


def _held_noise(modes: Oscillators, of_x: tuple[Coefficient, ...], of_p: tuple[Coefficient, ...]) -> Columns:
    """Gamma acts as if it added Gamma / w to a."""
    kick, inverse = Coefficient.derive(lambda gamma: safe_root(2 * gamma), modes.damping), modes.inverse_frequency
    noise = {"xi_real": _times(of_x, kick, inverse, inverse), "xi_imag": _times(of_p, kick, inverse)}
    return Columns({"u": of_x, "p": of_p, **noise})


def rates(modes: Oscillators) -> Columns:
    """da/dt = -i (w a + dH/da* + Gamma) / z."""
    of_x, of_p = _complex_factor(modes, *_times(modes.mobility, modes.frequency))
    pushes = {"slope": _times(of_x, modes.inverse_frequency, modes.inverse_frequency), "speed": of_p}
    return Columns(_held_noise(modes, of_x, of_p).by_field | pushes)


def free_change(modes: Oscillators, duration: float, white: bool) -> Columns:
    """The exact change of a mode about its rest. `white` noise comes as normals of the variance T."""
    real, imag, deviation = free_step(modes, Coefficient.constant(1), duration)
    columns = _held_noise(modes, *_complex_factor(modes, real, imag))
    if white:
        width = Coefficient.derive(lambda part, w: part * (2 * w).sqrt(), deviation, modes.frequency)
        columns.by_field.update(xi_real=(product(width, modes.inverse_frequency), None), xi_imag=(None, width))
    return columns


def compliance(modes: Oscillators) -> Columns:
    """The u at which the springs balance a slope."""
    return Columns({"slope": (product(MINUS, modes.inverse_frequency, modes.inverse_frequency),)}, (-1,))


def thermal_scatter(modes: Oscillators) -> Columns:
    return Columns({"xi_real": (modes.inverse_frequency, None), "xi_imag": (None, modes.live)})


def whitening(modes: Oscillators) -> Columns:
    """The inverse of `thermal_scatter`."""
    return Columns({"u": (modes.frequency, None), "p": (None, modes.live)}, (0, 0))
