"""The dipolar field by a compiled FFT, which keeps its work in cache and skips the zeros of a padded grid."""

import ctypes
import math
from collections.abc import Callable, Sequence
from ctypes import c_double, c_longlong, c_void_p
from functools import partial
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from ...crystal.dipoles import padded_size
from ...energy.dipolar import DipolarEnergy, is_real
from ...energy.values import Values
from ..kernels.sitecode import header
from .compiler import load_library

LEAST_SITES = 1024  # below this, torch's one call for all members is as quick
LARGEST_RADIX = 31
THREAD_WORTH = 2**16  # padded sites


class Arguments(ctypes.Structure):
    """As in convolution.cpp."""

    _fields_ = tuple((name, c_void_p) for name in ("spectrum", "matrices", "turns"))


def suits(term: Any) -> TypeGuard[DipolarEnergy]:
    """It depends on the lattice alone, so that a member's bits do not depend on the batch."""
    if not isinstance(term, DipolarEnergy) or term.lattice.dimensions == 1 or term.lattice.sites < LEAST_SITES:
        return False
    padded = padded_size(term.lattice)
    smooth = math.factorial(LARGEST_RADIX) ** 31
    fills_vectors = term.lattice.size[-1] * len(term.g) >= 4 and math.prod(padded[:-1]) >= 8
    return fills_vectors and all(smooth % length == 0 for length in padded)


class Convolution:
    def __init__(self, term: DipolarEnergy, dtype: torch.dtype, together: Callable[[Sequence[Any]], None]) -> None:
        self.term, self.dtype, self.together = term, dtype, together
        size, self.padded = (_three(shape) for shape in (term.lattice.size, padded_size(term.lattice)))
        sites, half = len(term.g), self.padded[0] // 2 + 1
        matrices = term.half_kernel(0).reshape(half * self.padded[1], self.padded[2], 3 * sites, 3 * sites)
        constants = dict(zip(("X", "Y", "Z", "PX", "PY", "PZ"), (*size, *self.padded)))
        constants |= {"SITES": sites, "IS_REAL": int(is_real(matrices))}
        lines = [f"typedef {'double' if dtype == torch.float64 else 'float'} Real;", header("cpu/simd.h")]
        lines += [f"constexpr int {name} = {value};" for name, value in constants.items()]
        self.library = load_library("\n".join([*lines, header("cpu/convolution.cpp")]))
        lanes = self.library.lanes()
        vectors = -(-size[2] * sites // lanes)
        self.pairs = -(-3 * size[1] * vectors // 2)
        self.planes = lanes // math.gcd(lanes, self.padded[1])
        self.groups = -(-half // self.planes)
        self.work_size = 2 * max(*self.padded[:2], 3 * sites * self.padded[2]) * 2 * lanes
        angles = np.concatenate([-2 * np.pi * np.arange(length) / length for length in self.padded])
        self.arrays = [
            torch.zeros(half, 3 * self.padded[1] * vectors + 1, 2, lanes, dtype=dtype),
            _in_lanes(matrices / (2 * math.prod(self.padded)), lanes, dtype),
            torch.tensor(np.stack([np.cos(angles), np.sin(angles)], 1), dtype=dtype),
        ]
        self.arguments = Arguments(*(array.data_ptr() for array in self.arrays))
        self.work: list[Tensor] = []

    def __call__(self, sources: Tensor, values: Values) -> Tensor:
        """The field (3, members, sites), in the place of the contiguous `sources`."""
        members = sources.shape[1]
        strengths = values[self.term.strength][:, 0].expand(members).tolist()
        threads = torch.get_num_threads() if math.prod(self.padded) * len(self.term.g) >= THREAD_WORTH else 1
        self.work += [torch.zeros(self.work_size, dtype=self.dtype) for _ in range(threads - len(self.work))]
        for member, strength in enumerate(strengths):
            own = c_void_p(sources[:, member].data_ptr()), c_longlong(sources.stride(0))
            self._share(self.library.forth, self.pairs, threads, *own)
            self._share(self.library.across, self.groups, threads, c_longlong(self.planes))
            self._share(self.library.back, self.pairs, threads, *own, c_double(strength))
        return sources

    def _share(self, function: Any, count: int, threads: int, *more: Any) -> None:
        edges = [c_longlong(count * n // threads) for n in range(threads + 1)]
        arguments, work = ctypes.byref(self.arguments), [c_void_p(each.data_ptr()) for each in self.work]
        self.together([partial(function, arguments, *edges[n : n + 2], work[n], *more) for n in range(threads)])


def _three(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape if len(shape) == 3 else (shape[0], 1, shape[1])


def _in_lanes(matrices: np.ndarray, lanes: int, dtype: torch.dtype) -> Tensor:
    """From (lines, z, n, n) to (lines / lanes, z, entries, lanes)."""
    triangle = matrices[(..., *np.triu_indices(matrices.shape[-1]))]
    entries = triangle.real if is_real(matrices) else np.concatenate([triangle.real, triangle.imag], -1)
    entries = np.pad(entries, ((0, -len(entries) % lanes), (0, 0), (0, 0)))
    table = torch.tensor(entries, dtype=dtype).unflatten(0, (-1, lanes)).movedim(1, -1)
    return table.clone(memory_format=torch.contiguous_format)
