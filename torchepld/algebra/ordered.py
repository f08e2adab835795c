"""Sums in a fixed order.

BLAS and `torch.sum` choose their order of addition from the shape of the batch and the thread count. What is here
does not, so on a CPU a member's bits are the same whatever is computed beside it.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

LARGE_BATCH = 2**13
# On a GPU, the products of a bilinear map are formed this many rows at a time for each row of its input, or this many
# numbers if that is more. Dense matrices of a large spin would otherwise take hundreds of times a state's memory.
PRODUCTS_PER_ROW = 4
FEW_PRODUCTS = 2**18


def sum_last(values: Tensor) -> Tensor:
    if values.device.type != "cpu" or not values.shape[-1]:
        return values.sum(-1)
    return values.cumsum(-1)[..., -1].clone()


def sum_first(values: Tensor) -> Tensor:
    first, *rest = values.unbind(0)
    return sum(rest, first)


def norm_first(values: Tensor) -> Tensor:
    return sum_first(values * values).sqrt()


def fft(values: Tensor, dims: Sequence[int]) -> Tensor:
    """The forward transform over `dims`, without normalisation."""
    if not values.is_cpu:
        return torch.fft.fftn(values, dim=tuple(dims))
    import scipy.fft

    return torch.from_numpy(scipy.fft.fftn(values.numpy(), axes=dims, workers=torch.get_num_threads()))


class Bilinear:
    """The sparse map out[o] = sum_ab forms[o, a, b] left[a] right[b], on tensors with components first."""

    def __init__(self, forms: np.ndarray, device: torch.device, dtype: torch.dtype) -> None:
        entries = np.nonzero(forms)
        self.outputs, self.terms = len(forms), list(zip(*(part.tolist() for part in (*entries, forms[entries]))))
        self.output, self.left, self.right = (torch.tensor(index.copy(), device=device) for index in entries)
        self.weights = torch.tensor(forms[entries], device=device, dtype=dtype)

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        out = left.new_zeros(self.outputs, *left.shape[1:])
        if left.is_cpu and left.numel() > LARGE_BATCH * len(left) and not (left.requires_grad or right.requires_grad):
            # The same roundings as below, term by term, without the temporaries.
            product, (outs, lefts, rights) = torch.empty_like(left[0]), (part.unbind(0) for part in (out, left, right))
            for o, a, b, weight in self.terms:
                outs[o].add_(torch.mul(lefts[a], rights[b], out=product).mul_(weight))
            return out
        at_once = max(PRODUCTS_PER_ROW * len(right), FEW_PRODUCTS // max(1, math.prod(left.shape[1:])))
        if left.is_cpu or at_once >= len(self.terms):
            return _add_products(out, left, right, self.output, self.left, self.right, self.weights)
        tables = (self.output, self.left, self.right, self.weights)
        for some_terms in zip(*(table.split(at_once) for table in tables)):
            out = _add_products(out, left, right, *some_terms)
        return out


def _add_products(
    out: Tensor, left: Tensor, right: Tensor, out_rows: Tensor, left_rows: Tensor, right_rows: Tensor, weights: Tensor
) -> Tensor:
    """`out` with weight * left[row] * right[row] added for each term. The rows and the weights are (terms,)."""
    products = left.index_select(0, left_rows) * right.index_select(0, right_rows)
    return out.index_add(0, out_rows, products * weights.view(-1, *[1] * (left.ndim - 1)))
