"""The description of a model. Fields are the keys of the run file; H is the sum of the terms as written.

A *value* (a strength, coupling, frequency, damping, drive, friction or temperature) is one of:

- a number, or a formula in the parameters and the time t;
- a tensor of shape (), (items,) or (rows, items), where items are the sites or the term's bonds (or 1 for all alike),
  and rows are the sweep points or all members;
- a function of t that returns such a tensor.

An *operator* is a formula such as "Sz**2" or "dot(S_i, S_j)", or a Hermitian matrix.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ..crystal.lattice import Lattice
from .site import Site

Value = float | complex | str | Tensor | np.ndarray | Callable[[float], Any]


@dataclass(frozen=True, eq=False)
class Bond:
    """strength * operator on each bond, once: those of a `shell`, or at cell `offsets` between two `sublattices`."""

    operator: Any
    strength: Value = 1.0
    _: KW_ONLY
    shell: int | None = None
    offsets: Any = None
    sublattices: Sequence[int] | None = None


@dataclass(frozen=True, eq=False)
class Onsite:
    """strength * operator on every site, or on those of some `sublattices`."""

    operator: Any
    strength: Value = 1.0
    _: KW_ONLY
    sublattices: Sequence[int] | None = None


@dataclass(frozen=True, eq=False)
class Phonon:
    """w |a|^2 + (g O + drive)(a + a*), with one damped mode per site and per operator O in `couples_to`.

    With `shell` or `offsets` the operators are two-site ones, and there is one mode per bond. If the coupling, the
    frequency or the damping is a formula in kx, ky, kz or k, the modes are plane waves. For couplings that mix
    sublattices or operators, use `PhononBands`.
    """

    couples_to: Any
    _: KW_ONLY
    coupling: Value
    frequency: Value
    damping: Value = 0.0
    drive: Value | None = None
    shell: int | None = None
    offsets: Any = None
    sublattices: Sequence[int] | None = None


@dataclass(frozen=True, eq=False)
class PhononBands:
    """Branches n given as arrays over `lattice.wave_vectors()`, as from a first-principles code.

    H = sum_kn w |a_kn|^2 + (a_kn* V_kn + c.c.), with V_kn = sum g[k, n, s, x] exp(-i k.R) O^x_(R,s) / sqrt(cells)
    over cell origins R, sublattices s and operators x. The complex `coupling` is (cells, branches, sublattices,
    operators); `frequency` and `damping` broadcast to (cells, branches).
    """

    couples_to: Any
    _: KW_ONLY
    coupling: Any
    frequency: Any
    damping: Any = 0.0


@dataclass(frozen=True, eq=False)
class GlobalPhonons:
    """A few modes m that couple to any sites: H = sum_m w |a_m|^2 + (a_m* sum g[m, i, x] O^x_i + c.c.).

    The complex `coupling` is (modes, sites, operators); `frequency` and `damping` broadcast to (modes,).
    """

    couples_to: Any
    _: KW_ONLY
    coupling: Any
    frequency: Any
    damping: Any = 0.0


@dataclass(frozen=True, eq=False)
class Gilbert:
    """The Ohmic limit: the field on O gains K dO/dt - eta, with <eta eta> = 2 T K delta(t - t').

    K is `friction` times `matrix`, a positive semi-definite matrix over the operators (default: the identity).
    On the dipole of a spin S in a coherent state this is the stochastic LLG equation with alpha = K S.
    """

    couples_to: Any
    friction: Value = 1.0
    _: KW_ONLY
    matrix: Any = None
    sublattices: Sequence[int] | None = None


@dataclass(frozen=True, eq=False)
class ExtraEnergy:
    """Any further energy, `function(state, t)`, from (ensembles, sites, params) to (ensembles,).

    It must be differentiable by `torch.func` and blind to the phase of each c. It runs on the torch engine and counts
    in `total_energy`.
    """

    function: Callable[[Tensor, float], Tensor]


@dataclass(frozen=True, eq=False)
class Bath:
    """The `temperature` and the `noise`: "classical", "quantum" or "quantum-thermal" (without the zero-point part).

    Zero-point noise ends at `cutoff`, by default ten times the highest phonon frequency.
    """

    temperature: Value = 0.0
    _: KW_ONLY
    noise: str = "classical"
    cutoff: float | str | None = None


Term = Bond | Onsite | Phonon | PhononBands | GlobalPhonons | Gilbert | ExtraEnergy
SECTIONS: dict[type, str] = {
    Bond: "bond",
    Onsite: "onsite",
    Phonon: "phonon",
    PhononBands: "phonon_bands",
    GlobalPhonons: "global_phonons",
    Gilbert: "gilbert",
    ExtraEnergy: "extra_energy",
}


@dataclass(frozen=True, eq=False)
class Model:
    """A lattice of like sites, the terms of its Hamiltonian, a bath, and the `parameters` that formulas use.

    A parameter is a number or a list, which is a sweep axis: all combinations run as one batch. A parameter that is a
    tensor with `requires_grad` receives gradients through the trajectory.
    """

    lattice: Lattice
    site: Site
    terms: Sequence[Term] = ()
    _: KW_ONLY
    bath: Bath = Bath()
    parameters: Mapping[str, Any] = field(default_factory=dict)
