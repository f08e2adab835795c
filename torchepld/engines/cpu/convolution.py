"""The dipolar field by a compiled FFT, which keeps its work in cache and skips the zeros of a padded grid.

The field is a convolution of the sites' dipoles, and so a product with one matrix for each wave vector. This file makes
the tables of `convolution.cpp` and shares its three phases among threads:

1. `forth` transforms along x. The input is real, so half of the planes of constant kx are enough.
2. `across` takes each plane: it transforms along y and z, multiplies by the matrices, and transforms back.
3. `back` transforms back along x.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from ctypes import c_double, c_longlong, c_void_p
from functools import partial
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from ...algebra.integers import ceil_div
from ...crystal.dipoles import padded_size
from ...energy.dipolar import DipolarEnergy, is_real
from ...energy.long_range import LongRange
from ...energy.values import Values
from ..kernels.sitecode import header
from .compiler import load_library

MIN_SITES = 1024  # below this, torch's one call for all members is as quick
MAX_RADIX = 31  # the largest prime factor of a length; a butterfly's work grows as the square of its radix
MIN_RUN = 4  # sites in a line along z; fewer would leave the vectors of the transforms along x and y mostly empty
MIN_LINES = 8  # along z, for the same reason: that transform has one line in each lane
MIN_SITES_FOR_THREADS = 2**16  # padded sites, below which starting threads costs more than it saves

RunTogether = Callable[[Sequence[Callable[[], None]]], None]  # runs some calls at once, and waits for all of them


class Arguments(ctypes.Structure):
    """As in convolution.cpp."""

    _fields_ = (("spectrum", c_void_p), ("matrices", c_void_p), ("turns", c_void_p))


def suits(term: LongRange) -> TypeGuard[DipolarEnergy]:
    """Whether to use a `Convolution`. The lattice alone decides, so a member's bits do not depend on the batch."""
    if not isinstance(term, DipolarEnergy) or term.lattice.dimensions == 1 or term.lattice.sites < MIN_SITES:
        return False
    padded = padded_size(term.lattice)
    sites_along_z = term.lattice.size[-1] * len(term.g)
    fills_vectors = sites_along_z >= MIN_RUN and math.prod(padded[:-1]) >= MIN_LINES
    return fills_vectors and all(_has_small_factors(length) for length in padded)


def _has_small_factors(length: int) -> bool:
    """Whether it has no prime factor above MAX_RADIX."""
    for factor in range(2, MAX_RADIX + 1):
        while length % factor == 0:
            length //= factor
    return length == 1


class Convolution:
    """The compiled field of one dipolar term. Calling it does what the term's `field` does."""

    def __init__(self, term: DipolarEnergy, dtype: torch.dtype, together: RunTogether) -> None:
        self.term = term
        self.dtype = dtype
        self.together = together
        size = _in_three_dimensions(term.lattice.size)
        self.padded = _in_three_dimensions(padded_size(term.lattice))
        padded_x, padded_y, padded_z = self.padded
        sublattices = len(term.g)
        channels = 3 * sublattices  # the numbers of one cell
        plane_count = padded_x // 2 + 1
        matrices = term.half_kernel(0).reshape(plane_count * padded_y, padded_z, channels, channels)
        self.library = load_library(_source(size, self.padded, sublattices, is_real(matrices), dtype))

        # The pieces that threads share out. A column is one vector for each x, and two are transformed together.
        lanes = self.library.lanes()
        vectors_along_z = ceil_div(size[2] * sublattices, lanes)
        self.column_pairs = ceil_div(3 * size[1] * vectors_along_z, 2)
        self.planes_per_group = lanes // math.gcd(lanes, padded_y)  # so that a group's lines fill whole vectors
        self.group_count = ceil_div(plane_count, self.planes_per_group)

        # A thread's scratch holds the input and the output of the longest transform, as complex vectors.
        longest = max(padded_x, padded_y, channels * padded_z)
        self.scratch_size = 2 * longest * 2 * lanes
        self.scratch: list[Tensor] = []

        spectrum = torch.zeros(plane_count, 3 * padded_y * vectors_along_z + 1, 2, lanes, dtype=dtype)
        # The matrices take the FFT's normalisation, and undo the doubling in `forth`.
        matrix_table = _in_lanes(matrices / (2 * math.prod(self.padded)), lanes, dtype)
        angles = np.concatenate([-2 * np.pi * np.arange(length) / length for length in self.padded])
        twiddle_factors = torch.tensor(np.stack([np.cos(angles), np.sin(angles)], 1), dtype=dtype)
        self.arrays = [spectrum, matrix_table, twiddle_factors]  # kept alive for the kernel
        self.arguments = Arguments(*(array.data_ptr() for array in self.arrays))

    def __call__(self, sources: Tensor, values: Values) -> Tensor:
        """The field (3, members, sites), in the place of the contiguous `sources`."""
        members = sources.shape[1]
        strengths = values[self.term.strength][:, 0].expand(members).tolist()
        padded_sites = math.prod(self.padded) * len(self.term.g)
        threads = torch.get_num_threads() if padded_sites >= MIN_SITES_FOR_THREADS else 1
        while len(self.scratch) < threads:
            self.scratch.append(torch.zeros(self.scratch_size, dtype=self.dtype))
        component_stride = c_longlong(sources.stride(0))
        for member, strength in enumerate(strengths):
            address = c_void_p(sources[:, member].data_ptr())
            self._share(self.library.forth, self.column_pairs, threads, address, component_stride)
            self._share(self.library.across, self.group_count, threads, c_longlong(self.planes_per_group))
            self._share(self.library.back, self.column_pairs, threads, address, component_stride, c_double(strength))
        return sources

    def _share(self, phase: Callable[..., None], count: int, threads: int, *further_arguments: object) -> None:
        """Run one phase, with an equal range of its `count` pieces for each thread."""
        arguments = ctypes.byref(self.arguments)
        calls = []
        for thread in range(threads):
            first = c_longlong(count * thread // threads)
            last = c_longlong(count * (thread + 1) // threads)
            scratch = c_void_p(self.scratch[thread].data_ptr())
            calls.append(partial(phase, arguments, first, last, scratch, *further_arguments))
        self.together(calls)


def _source(size: Sequence[int], padded: Sequence[int], sublattices: int, real: bool, dtype: torch.dtype) -> str:
    """The C++ for one grid. Its lengths are constants, so that the compiler can lay out each transform."""
    constants = dict(zip(("X", "Y", "Z"), size))
    constants |= dict(zip(("PX", "PY", "PZ"), padded))
    constants |= {"SITES": sublattices, "IS_REAL": int(real)}
    real_type = "double" if dtype == torch.float64 else "float"
    lines = [f"typedef {real_type} Real;", header("cpu/simd.h")]
    lines += [f"constexpr int {name} = {value};" for name, value in constants.items()]
    lines.append(header("cpu/convolution.cpp"))
    return "\n".join(lines)


def _in_three_dimensions(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A plane lies along x and z, since the kernel needs those two to be long."""
    return shape if len(shape) == 3 else (shape[0], 1, shape[1])


def _in_lanes(matrices: np.ndarray, lanes: int, dtype: torch.dtype) -> Tensor:
    """From (lines, z, n, n) to (lines / lanes, z, entries, lanes).

    The matrices are Hermitian. So the entries are the upper triangle's real parts, and then any imaginary parts.
    """
    rows, columns = np.triu_indices(matrices.shape[-1])
    triangle = matrices[..., rows, columns]
    entries = triangle.real if is_real(matrices) else np.concatenate([triangle.real, triangle.imag], -1)
    missing_lines = -len(entries) % lanes
    entries = np.pad(entries, ((0, missing_lines), (0, 0), (0, 0)))
    table = torch.tensor(entries, dtype=dtype).unflatten(0, (-1, lanes)).movedim(1, -1)
    return table.clone(memory_format=torch.contiguous_format)
