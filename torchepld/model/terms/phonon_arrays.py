"""Phonons given as arrays: bands over the wave vectors, and a few modes that couple to all sites."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch

from ...energy.coefficient import Coefficient
from ...energy.phonons.collective import BandModes, GlobalModes
from ...errors import InputError, ShapeError
from ..lowering.lowering import Lowering, Term, shown
from ..lowering.value import as_tensor, read_value
from .phonon import LOWEST_FREQUENCY, add_collective, count_modes, require_periodic


@dataclass(frozen=True, eq=False)
class ArrayPhonons(Term):
    couples_to: Any
    _: KW_ONLY
    coupling: Any
    frequency: Any
    damping: Any = 0.0

    rank = 1

    def _add_sets(self, lowering: Lowering, kind: type, key: str, leading: tuple[int, ...], width: int) -> None:
        """Split modes (*leading, modes) into sets of `width`, which is as many as one slot holds."""
        system, axis = lowering.system, len(leading)
        sources = lowering.site_operators(f"{key}.couples_to", self.couples_to, system.sublattices)
        coupling = as_tensor(self.coupling, f"{key}.coupling").to(torch.complex128)
        if (
            coupling.shape[:axis] + coupling.shape[axis + 1 :] != (*leading, width, len(sources))
            or not coupling.numel()
        ):
            wanted = ", ".join(map(str, (*leading, "modes", width, len(sources))))
            raise ShapeError(f"{key}.coupling", f"the shape {tuple(coupling.shape)} does not fit. Give ({wanted}).")
        frequency, damping = (
            self._per_mode(lowering, key, name, coupling.shape[:-2]) for name in ("frequency", "damping")
        )
        live = frequency > LOWEST_FREQUENCY * frequency.max()
        coupling = torch.where(live[..., None, None], coupling, 0)
        if not coupling.isfinite().all():
            raise InputError(f"{key}.coupling", "it is not finite. Check for NaN or a division by zero.")
        system.given[f"{key}.coupling"] = Coefficient.constant(coupling.abs().max())
        first, padding = len(system.phonons), (0, -frequency.shape[-1] % width)
        by_set = (torch.nn.functional.pad(x, padding).split(width, -1) for x in (frequency, damping, live))
        for part, *values in zip(coupling.split(width, axis), *by_set):
            if leading:
                part = torch.nn.functional.pad(part, (0, 0, 0, 0, 0, width - part.shape[1]))
            fields: dict[str, Any] = dict(zip(("frequency", "damping", "live"), map(Coefficient.constant, values)))
            add_collective(
                lowering, kind, key, 1, sources=sources, coupling=part, sublattices=list(system.sublattices), **fields
            )
        text = f"w |a|^2 + (a* g O + c.c.), O = {shown(self.couples_to)}, from arrays"
        lowering.summarise(key, text, count_modes(lowering, system.phonons[first:]), "modes")

    def _per_mode(self, lowering: Lowering, key: str, name: str, shape: torch.Size) -> torch.Tensor:
        key = f"{key}.{name}"
        try:
            array = as_tensor(getattr(self, name), key).broadcast_to(shape)
        except RuntimeError:
            raise ShapeError(key, f"give a number or an array of shape {tuple(shape)}.") from None
        lowering.system.given[key] = read_value(array.flatten(), key, lowering.sweep, array.numel(), signed=False)
        return array


@dataclass(frozen=True, eq=False)
class PhononBands(ArrayPhonons):
    """Branches n given as arrays over `lattice.wave_vectors()`, as from a first-principles code.

    H = sum_kn w |a_kn|^2 + (a_kn* V_kn + c.c.), with V_kn = sum g[k, n, s, x] exp(-i k.R) O^x_(R,s) / sqrt(cells)
    over cell origins R, sublattices s and operators x. The complex `coupling` is (cells, branches, sublattices,
    operators); `frequency` and `damping` broadcast to (cells, branches). For force constants, use `Vibrations`.

    >>> flat = PhononBands("Sz", coupling=torch.full((8, 1, 1, 1), 0.1), frequency=1.0, damping=0.05)  # on 8 cells
    """

    section = "phonon_bands"

    def _lower(self, lowering: Lowering, key: str) -> None:
        require_periodic(lowering, key)
        self._add_sets(lowering, BandModes, key, (lowering.lattice.cells,), len(lowering.lattice.basis))


@dataclass(frozen=True, eq=False)
class GlobalPhonons(ArrayPhonons):
    """A few modes m that couple to any sites: H = sum_m w |a_m|^2 + (a_m* sum g[m, i, x] O^x_i + c.c.).

    The complex `coupling` is (modes, sites, operators); `frequency` and `damping` broadcast to (modes,).

    >>> cavity = GlobalPhonons("Sx", coupling=torch.full((1, 8, 1), 0.02), frequency=1.0)  # on 8 sites
    """

    section = "global_phonons"

    def _lower(self, lowering: Lowering, key: str) -> None:
        self._add_sets(lowering, GlobalModes, key, (), lowering.lattice.sites)
