"""Sums in a fixed order.

Floating-point addition is not associative, and BLAS and `torch.sum` choose their order of addition from the shape of
the batch and the thread count. What is here does not, so on a CPU a member's bits are the same whatever is computed
beside it.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

LARGE_BATCH = 2**13  # numbers per component, above which a Python loop over terms costs less than large temporaries

# On a GPU, the products of a bilinear map are formed this many rows at a time for each row of its input. Dense matrices
# of a large spin would otherwise take hundreds of times a state's memory.
PRODUCTS_PER_ROW = 4
FEW_PRODUCTS = 2**18  # so many numbers are always formed at once, since their memory does not matter


def sum_last(values: Tensor) -> Tensor:
    """The sum over the last axis; on a CPU, from left to right."""
    if values.device.type != "cpu" or not values.shape[-1]:
        return values.sum(-1)
    # A cumulative sum has no choice of order. The clone lets go of the partial sums.
    return values.cumsum(-1)[..., -1].clone()


def sum_first(values: Tensor) -> Tensor:
    """The sum over the first axis, row by row. It suits a short axis, such as a site's components."""
    first, *rest = values.unbind(0)
    return sum(rest, first)


def norm_first(values: Tensor) -> Tensor:
    """The Euclidean norm of real `values` over the first axis."""
    return sum_first(values * values).sqrt()


def fft(values: Tensor, dims: Sequence[int]) -> Tensor:
    """The forward transform over `dims`, without normalisation. On a CPU it is scipy's, which treats each row alike."""
    if not values.is_cpu:
        return torch.fft.fftn(values, dim=tuple(dims))
    import scipy.fft

    return torch.from_numpy(scipy.fft.fftn(values.numpy(), axes=dims, workers=torch.get_num_threads()))


class Bilinear:
    """The sparse map out[o] = sum_ab forms[o, a, b] left[a] right[b], on tensors with components first.

    Attributes:
        outputs: The number of rows o.
        terms: (o, a, b, weight) for each entry of `forms` that is not zero, in the order in which they are added.
        output, left, right, weights: (terms,), the same four columns as tensors.
    """

    def __init__(self, forms: np.ndarray, device: torch.device, dtype: torch.dtype) -> None:
        indices = np.nonzero(forms)
        weights = forms[indices]
        out_rows, left_rows, right_rows = indices
        self.outputs = len(forms)
        self.terms = list(zip(out_rows.tolist(), left_rows.tolist(), right_rows.tolist(), weights.tolist()))
        self.output = torch.tensor(out_rows.copy(), device=device)
        self.left = torch.tensor(left_rows.copy(), device=device)
        self.right = torch.tensor(right_rows.copy(), device=device)
        self.weights = torch.tensor(weights, device=device, dtype=dtype)

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """(outputs, ...) from `left` (a, ...) and `right` (b, ...)."""
        out = left.new_zeros(self.outputs, *left.shape[1:])
        is_large_on_cpu = left.is_cpu and left.numel() > LARGE_BATCH * len(left)
        if is_large_on_cpu and not (left.requires_grad or right.requires_grad):
            self._add_in_place(out, left, right)
            return out

        batch_size = max(1, math.prod(left.shape[1:]))
        terms_at_once = max(PRODUCTS_PER_ROW * len(right), FEW_PRODUCTS // batch_size)
        columns = (self.output, self.left, self.right, self.weights)
        if left.is_cpu or terms_at_once >= len(self.terms):
            return _add_products(out, left, right, *columns)
        for some_terms in zip(*(column.split(terms_at_once) for column in columns)):
            out = _add_products(out, left, right, *some_terms)
        return out

    def _add_in_place(self, out: Tensor, left: Tensor, right: Tensor) -> None:
        """The same roundings as in `_add_products`, term by term, with one row of scratch and no gradient."""
        product = torch.empty_like(left[0])
        out_rows = out.unbind(0)
        left_rows = left.unbind(0)
        right_rows = right.unbind(0)
        for o, a, b, weight in self.terms:
            torch.mul(left_rows[a], right_rows[b], out=product)
            out_rows[o].add_(product.mul_(weight))


def _add_products(
    out: Tensor, left: Tensor, right: Tensor, out_rows: Tensor, left_rows: Tensor, right_rows: Tensor, weights: Tensor
) -> Tensor:
    """`out` with weight * left[row] * right[row] added for each term. The rows and the weights are (terms,)."""
    products = left.index_select(0, left_rows) * right.index_select(0, right_rows)  # (terms, ...)
    batch_axes = [1] * (left.ndim - 1)
    return out.index_add(0, out_rows, products * weights.view(-1, *batch_axes))
