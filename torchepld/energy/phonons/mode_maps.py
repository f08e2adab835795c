"""The paper's equation for one normal mode, as linear maps on its X and P, where a = (w X + i P) / sqrt(2 w).

A map is given by *columns*: what each field on the atoms adds to X and to P. The fields are u and p, the `slope` dH/du,
the `speed` dH/dp, and the two parts of the bath's xi. Each is first weighted with its power of sqrt(M), and projected
on the mode. `mode_transform` applies the maps.
"""

from typing import NamedTuple

from ..coefficient import Coefficient
from .mode_transform import ModeMap
from .modes import Oscillators, free_step, safe_root

# The power of sqrt(M) that each field takes before it is projected: X = e . sqrt(M) u, P = e . p / sqrt(M), and so on.
ROOT_MASS_POWERS = {"u": 1, "p": -1, "slope": -1, "speed": 1, "xi_real": 0, "xi_imag": 0}
MINUS = Coefficient.constant(-1)

Column = tuple[Coefficient | None, ...]  # what a field adds to X, and to P if that is wanted; None adds nothing
FullColumn = tuple[Coefficient, ...]  # the same without any None


class Columns(NamedTuple):
    """A linear map for each mode."""

    by_field: dict[str, Column]
    after: tuple[int, ...] = (-1, 1)  # the powers of sqrt(M) that lead back to u and p


def mode_map(columns: Columns, fields: list[str]) -> ModeMap:
    """The map that takes these `fields`, in this order."""
    chosen = [columns.by_field[name] for name in fields]
    rows = list(zip(*chosen))
    before = tuple(ROOT_MASS_POWERS[name] for name in fields)
    return ModeMap(rows, before, columns.after)


def _times(column: FullColumn, *factors: Coefficient) -> FullColumn:
    """The column, with each entry multiplied by all `factors`."""
    return tuple(Coefficient.product(entry, *factors) for entry in column)


def _complex_factor(modes: Oscillators, real: Coefficient, imag: Coefficient) -> tuple[FullColumn, FullColumn]:
    """The columns of X and of P for the product of a with real + i imag.

    It takes X to real X - imag P / w, and P to imag w X + real P.
    """
    of_x = (real, Coefficient.product(imag, modes.frequency))
    of_p = (Coefficient.product(MINUS, imag, modes.inverse_frequency), real)
    return of_x, of_p


def _with_held_noise(modes: Oscillators, of_x: FullColumn, of_p: FullColumn) -> Columns:
    """The map with these columns for X and P, and with those of noise that is held through a step.

    Gamma = sqrt(gamma / w) xi acts as if it added Gamma / w to a. That adds sqrt(2 gamma) Re xi / w^2 to X, and
    sqrt(2 gamma) Im xi / w to P.
    """
    kick = Coefficient.derive(lambda gamma: safe_root(2 * gamma), modes.damping)
    inverse_frequency = modes.inverse_frequency
    of_xi_real = _times(of_x, kick, inverse_frequency, inverse_frequency)
    of_xi_imag = _times(of_p, kick, inverse_frequency)
    return Columns({"u": of_x, "p": of_p, "xi_real": of_xi_real, "xi_imag": of_xi_imag})


def rates(modes: Oscillators) -> Columns:
    """da/dt = -i (w a + dH/da* + Gamma) / z, where H holds all but the mode's own energy."""
    real, imag = _times(modes.mobility, modes.frequency)  # of -i w / z
    of_x, of_p = _complex_factor(modes, real, imag)
    columns = _with_held_noise(modes, of_x, of_p)
    # The mode's own energy has the gradient (w^2 X, P). So a slope acts as X = slope / w^2 does, and a speed as P does.
    columns.by_field["slope"] = _times(of_x, modes.inverse_frequency, modes.inverse_frequency)
    columns.by_field["speed"] = of_p
    return columns


def free_change(modes: Oscillators, duration: float, white: bool) -> Columns:
    """The exact change of a mode about its rest. `white` noise comes as normals of the variance T."""
    step = free_step(modes, Coefficient.constant(1), duration)
    of_x, of_p = _complex_factor(modes, step.change_real, step.change_imag)
    columns = _with_held_noise(modes, of_x, of_p)
    if white:
        # P = sqrt(2 w) Im a, and X = sqrt(2 w) Re a / w.
        width_of_p = Coefficient.derive(lambda width, w: width * (2 * w).sqrt(), step.deviation, modes.frequency)
        width_of_x = Coefficient.product(width_of_p, modes.inverse_frequency)
        columns.by_field["xi_real"] = (width_of_x, None)
        columns.by_field["xi_imag"] = (None, width_of_p)
    return columns


def compliance(modes: Oscillators) -> Columns:
    """The u at which the springs balance a slope: X = -slope / w^2."""
    of_slope = (Coefficient.product(MINUS, modes.inverse_frequency, modes.inverse_frequency),)
    return Columns({"slope": of_slope}, after=(-1,))


def thermal_scatter(modes: Oscillators) -> Columns:
    """From normals of the variance T to a mode in equilibrium, where w X and P both have that variance."""
    return Columns({"xi_real": (modes.inverse_frequency, None), "xi_imag": (None, modes.live)})


def whitening(modes: Oscillators) -> Columns:
    """The inverse of `thermal_scatter`."""
    return Columns({"u": (modes.frequency, None), "p": (None, modes.live)}, after=(0, 0))
