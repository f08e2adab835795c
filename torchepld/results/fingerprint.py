"""Proof that a Python function is the same as in another process: a hash of its code and of all that it can read.

Whatever is not known to be a fixed value or plain arithmetic gives no proof. That costs only a replay.
"""

import builtins
import cmath
import dis
import functools
import hashlib
import math
import sys
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

MODULES = (math, cmath, np, torch)
BUILTINS = "abs all any bool complex divmod enumerate float int len list max min pow range round sum tuple zip"
ARRAY_NAMES = (
    "arange array as_tensor asarray cat clamp clip complex128 concatenate cross device dot double dtype einsum float64 "
    "full imag interp item linspace max mean min ndim norm ones ones_like prod real reshape roll shape sigmoid sinc "
    "stack sum tensor to where zeros zeros_like"
)
UFUNCS = [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]
ATTRIBUTES = {name for name in (*dir(math), *dir(cmath), *UFUNCS, *ARRAY_NAMES.split()) if not name.startswith("_")}
SIDE_EFFECTS = ("IMPORT_", "STORE_GLOBAL", "STORE_ATTR", "STORE_DEREF", "STORE_SUBSCR", "STORE_SLICE", "DELETE_")
MOST_PIECES = 10**5


class _NoProof(Exception):
    pass


def fingerprint(function: Any) -> str | None:
    found = hashlib.sha256(f"{sys.version_info[:2]} {torch.get_default_dtype()}".encode())
    try:
        for count, piece in enumerate(_pieces(function)):
            if count > MOST_PIECES:
                return None
            found.update(len(piece).to_bytes(8) + piece)
    except (_NoProof, RecursionError, ValueError):  # ValueError: a closure's variable is not assigned yet
        return None
    return found.hexdigest()[:32]


def _pieces(value: Any) -> Iterator[bytes]:
    kind = type(value)
    yield kind.__name__.encode()
    if kind in (bool, int, float, complex, str, bytes, slice, torch.dtype) or value is None or value is ...:
        yield repr(value).encode()
    elif kind in (torch.Tensor, torch.nn.Parameter):
        yield from _pieces(value.detach().cpu().resolve_conj().numpy())
    elif (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        yield f"{value.dtype} {value.shape}".encode()
        yield value.tobytes()
    elif kind in (tuple, list, dict):
        yield str(len(value)).encode()
        for entry in value.items() if kind is dict else value:
            yield from _pieces(entry)
    elif kind is functools.partial:
        yield from _pieces((value.func, value.args, value.keywords))
    elif kind is FunctionType:
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        used = [value.__globals__.get(name, getattr(builtins, name, None)) for name in _globals_read(value.__code__)]
        yield from _pieces((value.__code__, value.__defaults__, value.__kwdefaults__, closure, used))
    elif kind is CodeType:
        yield from _pieces((value.co_code, value.co_names, value.co_varnames, value.co_consts, value.co_argcount))
    elif kind in (ModuleType, BuiltinFunctionType, np.ufunc, type):
        yield _library_name(value).encode()
    else:
        raise _NoProof


def _library_name(value: Any) -> str:
    name = value.__name__
    if value in MODULES or (name in BUILTINS.split() and getattr(builtins, name) is value):
        return name
    for module in MODULES:
        if name in ATTRIBUTES and getattr(module, name, None) is value:
            return f"{module.__name__}.{name}"
    raise _NoProof


def _globals_read(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        operation, argument = instruction.opname, instruction.argval
        if operation.startswith(SIDE_EFFECTS) or (
            operation in ("LOAD_ATTR", "LOAD_METHOD") and argument not in ATTRIBUTES
        ):
            raise _NoProof
        if operation in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield argument
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)
