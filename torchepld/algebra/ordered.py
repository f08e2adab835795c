"""Sums in a fixed order.

BLAS and `torch.sum` choose their order of addition from the shape of the batch and the thread count. What is here
does not, so on a CPU a member's bits are the same whatever is computed beside it.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

CACHED_PRODUCTS = 2**18  # a large batch goes in pieces of this many, which bounds the memory


def sum_last(values: Tensor) -> Tensor:
    if values.device.type != "cpu" or not values.shape[-1]:
        return values.sum(-1)
    return values.cumsum(-1)[..., -1].clone()


def sum_first(values: Tensor) -> Tensor:
    first, *rest = values.unbind(0)
    return sum(rest, first)


def norm_first(values: Tensor) -> Tensor:
    return sum_first(values * values).sqrt()


def fft(values: Tensor, dims: Sequence[int], length: int | None = None) -> Tensor:
    """The forward transform over `dims`, zero-padded to `length`, without normalisation."""
    shape = None if length is None else [length] * len(dims)
    if values.device.type != "cpu":
        return torch.fft.fftn(values, s=shape, dim=tuple(dims))
    import scipy.fft

    return torch.from_numpy(scipy.fft.fftn(values.numpy(), shape, dims, workers=torch.get_num_threads()))


class Bilinear:
    """The sparse map out[o] = sum_ab forms[o, a, b] left[a] right[b], on tensors with components first."""

    def __init__(self, forms: np.ndarray, device: torch.device, dtype: torch.dtype) -> None:
        entries = np.nonzero(forms)
        self.outputs = len(forms)
        self.output, self.left, self.right = (torch.tensor(index.copy(), device=device) for index in entries)
        self.weights = torch.tensor(forms[entries], device=device, dtype=dtype)

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        piece = max(256, CACHED_PRODUCTS // max(1, len(self.weights)))
        if left.device.type != "cpu" or left.numel() <= piece * len(left):
            return self._apply(left, right)
        pieces = zip(left.flatten(1).split(piece, 1), right.flatten(1).split(piece, 1))
        return torch.cat([self._apply(*pair) for pair in pieces], 1).unflatten(1, left.shape[1:])

    def _apply(self, left: Tensor, right: Tensor) -> Tensor:
        same, left = left is right, left.contiguous()
        weights = self.weights.view(-1, *[1] * (left.ndim - 1))
        products = left.index_select(0, self.left) * (left if same else right.contiguous()).index_select(0, self.right)
        return products.new_zeros(self.outputs, *products.shape[1:]).index_add(0, self.output, products * weights)
