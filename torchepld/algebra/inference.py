"""Lets the package work within a caller's `torch.inference_mode`.

Forces are gradients of the energy. `torch.no_grad` can be lifted where a gradient is needed, but a tensor that was
made in inference mode can never take part in one.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def outside_inference_mode(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """A decorator: within `torch.inference_mode`, the function runs as it would within `torch.no_grad`."""

    @functools.wraps(function)
    def wrapped(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        if not torch.is_inference_mode_enabled():
            return function(*arguments, **options)
        with torch.inference_mode(False), torch.no_grad():
            return function(*arguments, **options)

    return wrapped
