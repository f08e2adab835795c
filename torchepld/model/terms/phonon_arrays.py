"""Phonons given as arrays: bands over the wave vectors, and a few modes that couple to all sites.

A slot of the state holds one number for each site. So it has room for as many bands as there are sublattices, or for
as many global modes as there are sites. Further modes go into further sets, of one slot each.
"""

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from ...energy.coefficient import Coefficient
from ...energy.phonons.collective import BandModes, GlobalModes
from ...errors import InputError, ShapeError
from ..input_types import Numbers, OperatorLike
from ..lowering.lowering import Lowering, Rank, Term, shown
from ..lowering.value import as_tensor, read_value
from .mode_sets import MIN_FREQUENCY_RATIO, add_collective, count_modes, require_periodic


@dataclass(frozen=True, eq=False)
class ArrayPhonons(Term):
    """What `PhononBands` and `GlobalPhonons` share. Their docstrings describe the fields."""

    couples_to: OperatorLike
    _: KW_ONLY
    coupling: Numbers
    frequency: Numbers
    damping: Numbers = 0.0

    rank = Rank.COORDINATES

    def _add_sets(
        self, lowering: Lowering, key: str, kind: type[BandModes | GlobalModes], leading: tuple[int, ...], width: int
    ) -> None:
        """Read the arrays, and add their modes in sets of `width`.

        Args:
            lowering: What the sets are added to.
            key: The term's.
            kind: The class of the sets.
            leading: The shape that comes before the axis of the modes: (cells,) for bands, and else none.
            width: The sites that one mode couples to, of a cell or of the lattice. A slot holds as many modes.
        """
        system = lowering.system
        sources = lowering.site_operators(f"{key}.couples_to", self.couples_to, system.sublattices)
        coupling = _read_coupling(self.coupling, f"{key}.coupling", leading, width, len(sources))
        shape_of_modes = coupling.shape[:-2]  # (*leading, modes)
        frequency = _read_per_mode(lowering, f"{key}.frequency", self.frequency, shape_of_modes)
        damping = _read_per_mode(lowering, f"{key}.damping", self.damping, shape_of_modes)

        # The coupling of an acoustic mode at k = 0 is often 0 / 0, so that of modes without a frequency is ignored.
        live = frequency > MIN_FREQUENCY_RATIO * frequency.max()
        coupling = torch.where(live[..., None, None], coupling, 0)
        if not coupling.isfinite().all():
            raise InputError(f"{key}.coupling", "it is not finite. Check for NaN or a division by zero.")
        system.given[f"{key}.coupling"] = Coefficient.constant(coupling.abs().max())

        earlier_sets = len(system.phonons)
        by_set = zip(
            coupling.split(width, dim=len(leading)),
            _split_into_sets(frequency, width),
            _split_into_sets(damping, width),
            _split_into_sets(live, width),
        )
        for set_coupling, set_frequency, set_damping, set_live in by_set:
            if leading:
                # Bands must fill their slot. Global modes need not, as a dense (sites, sites) would be large.
                missing_bands = width - set_coupling.shape[1]
                set_coupling = torch.nn.functional.pad(set_coupling, (0, 0, 0, 0, 0, missing_bands))
            modes = kind(
                key=key,
                lattice=lowering.lattice,
                slots=lowering.next_slots(1),
                fields=lowering.next_fields(len(sources)),
                sources=sources,
                sublattices=list(system.sublattices),
                coupling=set_coupling,
                frequency=Coefficient.constant(set_frequency),
                damping=Coefficient.constant(set_damping),
                live=Coefficient.constant(set_live),
            )
            add_collective(lowering, modes)

        text = f"w |a|^2 + (a* g O + c.c.), O = {shown(self.couples_to)}, from arrays"
        lowering.summarise(key, text, count_modes(lowering, system.phonons[earlier_sets:]), "modes")


@dataclass(frozen=True, eq=False)
class PhononBands(ArrayPhonons):
    """Phonon branches n given as arrays over `lattice.wave_vectors()`, as from a first-principles code.

        H = sum_kn w |a_kn|^2 + (a_kn* V_kn + c.c.),    V_kn = sum g[k, n, s, x] exp(-i k.R) O^x_(R,s) / sqrt(cells)

    The sum in V runs over the cells' origins R, the sublattices s and the operators x. So a coupling whose phases are
    those of the true positions tau must be multiplied by exp(-i k.tau). The lattice must be periodic. For a dispersion
    that is a formula, use `Phonon`, and for force constants `Vibrations`.

    Args:
        couples_to: The one-site operators O^x, as a group such as "Q", a formula, a matrix, or a list of these.
        coupling: The complex g, (cells, branches, sublattices, operators).
        frequency: w, 0 or more: a number or an array that broadcasts to (cells, branches). A mode of frequency 0 stays
            at 0, and its coupling is ignored.
        damping: gamma, as in `Phonon`, 0 or more (default 0). It broadcasts likewise.

    >>> flat = PhononBands("Sz", coupling=torch.full((8, 1, 1, 1), 0.1), frequency=1.0, damping=0.05)  # on 8 cells
    """

    section = "phonon_bands"

    def _lower(self, lowering: Lowering, key: str) -> None:
        require_periodic(lowering, key)
        lattice = lowering.lattice
        self._add_sets(lowering, key, BandModes, leading=(lattice.cells,), width=len(lattice.basis))


@dataclass(frozen=True, eq=False)
class GlobalPhonons(ArrayPhonons):
    """A few modes m that couple to any sites i, such as those of a cavity or of a molecule.

        H = sum_m w |a_m|^2 + (a_m* sum g[m, i, x] O^x_i + c.c.)

    The coupling is dense, so for as many modes as sites on a periodic lattice, `PhononBands` is far cheaper.

    Args:
        couples_to: The one-site operators O^x, as a group such as "S", a formula, a matrix, or a list of these.
        coupling: The complex g, (modes, sites, operators).
        frequency: w, 0 or more: a number or an array (modes,). A mode of frequency 0 stays at 0.
        damping: gamma, as in `Phonon`, 0 or more (default 0): a number or an array (modes,).

    >>> cavity = GlobalPhonons("Sx", coupling=torch.full((1, 8, 1), 0.02), frequency=1.0)  # on 8 sites
    """

    section = "global_phonons"

    def _lower(self, lowering: Lowering, key: str) -> None:
        self._add_sets(lowering, key, GlobalModes, leading=(), width=lowering.lattice.sites)


def _read_coupling(value: Numbers, key: str, leading: tuple[int, ...], width: int, operators: int) -> Tensor:
    """The complex (*leading, modes, width, operators), with any number of modes above 0."""
    coupling = as_tensor(value, key).to(torch.complex128)
    mode_axis = len(leading)
    other_axes = coupling.shape[:mode_axis] + coupling.shape[mode_axis + 1 :]
    if other_axes != (*leading, width, operators) or not coupling.numel():
        wanted = ", ".join(map(str, (*leading, "modes", width, operators)))
        raise ShapeError(key, f"the shape {tuple(coupling.shape)} does not fit. Give ({wanted}).")
    return coupling


def _read_per_mode(lowering: Lowering, key: str, value: Numbers, shape: torch.Size) -> Tensor:
    """A frequency or a damping, broadcast to the `shape` of the modes."""
    try:
        array = as_tensor(value, key).broadcast_to(shape)
    except RuntimeError:
        raise ShapeError(key, f"give a number or an array of shape {tuple(shape)}.") from None
    # Reading it as a value checks that it is real, finite and not negative.
    lowering.system.given[key] = read_value(array.flatten(), key, lowering.sweep, array.numel(), signed=False)
    return array


def _split_into_sets(values: Tensor, width: int) -> tuple[Tensor, ...]:
    """From (..., modes) to pieces (..., width). Zeros fill the last, so its further modes are not live."""
    padding = -values.shape[-1] % width
    return torch.nn.functional.pad(values, (0, padding)).split(width, -1)
