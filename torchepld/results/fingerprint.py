"""Proof that a Python function is the same as in another process: a hash of its code and of all that it can read.

A run may be resumed only with the functions that it began with. Without a proof, simulation/function_checks.py has to
replay a function: it calls it again at every half step so far, and compares the values. After n steps that is 2 n + 1
calls, each time that the run is resumed, and for an ExtraEnergy each call is on a state of all members and sites. A
run of n steps in k equal jobs would make about (k - 1) n such calls in all. An equal fingerprint saves all of them:

    calls of a drive 0.2 * sin(t), to resume for 10 steps    with a fingerprint    without
    after 1,000 steps                                        about 400             about 2,400
    after 10,000 steps                                       about 400             about 20,400

The first job gains nothing, and a fingerprint never refuses a run. Whatever is not known to be a fixed value or plain
arithmetic gives no proof. That costs only the replay, so the lists below err on the side of being short.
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

import numpy as np
import torch

# What a function may use: libraries, built-in functions and attributes whose results follow from their arguments.
# Random numbers, files and clocks are not among them.
PURE_MODULES = (math, cmath, np, torch)
PURE_BUILTINS = "abs all any bool complex divmod enumerate float int len list max min pow range round sum tuple zip"
_ARRAY_NAMES = (
    "arange array as_tensor asarray cat clamp clip complex128 concatenate cross device dot double dtype einsum float64 "
    "full imag interp item linspace max mean min ndim norm ones ones_like prod real reshape roll shape sigmoid sinc "
    "stack sum tensor to where zeros zeros_like"
)
_UFUNC_NAMES = [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]  # sin, exp, maximum, ...
PURE_ATTRIBUTES = {
    name for name in (*dir(math), *dir(cmath), *_UFUNC_NAMES, *_ARRAY_NAMES.split()) if not name.startswith("_")
}

# How the names of those bytecode instructions begin that import a module, or may change what outlives the call.
SIDE_EFFECTS = ("IMPORT_", "STORE_GLOBAL", "STORE_ATTR", "STORE_DEREF", "STORE_SUBSCR", "STORE_SLICE", "DELETE_")
TYPES_WITH_EXACT_REPR = (bool, int, float, complex, str, bytes, slice, torch.dtype, type(None), type(...))
MAX_PIECES = 10**5  # the hash is taken anew for every checkpoint, so a function that reads a long list gets none


class _NoProof(Exception):
    """The function reaches something whose behaviour a hash cannot vouch for."""


def fingerprint(function: object) -> str | None:
    """A hash that is equal only for functions that give the same values, or None if there is no such proof."""
    # The meaning of bytecode depends on Python's version, and a new tensor's precision on torch's default.
    environment = f"{sys.version_info[:2]} {torch.get_default_dtype()}"
    hasher = hashlib.sha256(environment.encode())
    try:
        for count, piece in enumerate(_pieces(function)):
            if count > MAX_PIECES:
                return None
            hasher.update(len(piece).to_bytes(8) + piece)  # the length keeps "ab", "c" apart from "a", "bc"
    except (_NoProof, RecursionError, ValueError):
        # RecursionError: the function refers to itself. ValueError: a closure's variable is not assigned yet.
        return None
    return hasher.hexdigest()[:32]


def _pieces(value: object) -> Iterator[bytes]:
    """Bytes that determine `value`. Types are compared exactly, since a subclass may behave in any way."""
    yield type(value).__name__.encode()
    if type(value) in TYPES_WITH_EXACT_REPR:
        yield repr(value).encode()
    elif type(value) is torch.Tensor or type(value) is torch.nn.Parameter:
        yield from _pieces(value.detach().cpu().resolve_conj().numpy())
    elif (type(value) is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        yield f"{value.dtype} {value.shape}".encode()
        yield value.tobytes()
    elif type(value) is tuple or type(value) is list or type(value) is dict:
        yield str(len(value)).encode()
        entries = value.items() if isinstance(value, dict) else value
        for entry in entries:
            yield from _pieces(entry)
    elif type(value) is functools.partial:
        yield from _pieces((value.func, value.args, value.keywords))
    elif type(value) is FunctionType:
        yield from _pieces(_function_ingredients(value))
    elif type(value) is CodeType:
        # File names and line numbers are left out, so that the function may move within its script.
        yield from _pieces((value.co_code, value.co_names, value.co_varnames, value.co_consts, value.co_argcount))
    elif type(value) is ModuleType or type(value) is BuiltinFunctionType or type(value) in (np.ufunc, type):
        yield _library_name(value).encode()
    else:
        raise _NoProof


def _function_ingredients(function: FunctionType) -> tuple[object, ...]:
    """Its code, its defaults, and the present values of the outer variables that it reads."""
    closure_values = [cell.cell_contents for cell in function.__closure__ or ()]
    global_values = []
    for name in _globals_read(function.__code__):
        builtin = getattr(builtins, name, None)  # Python looks there for a name that the module lacks
        global_values.append(function.__globals__.get(name, builtin))
    return function.__code__, function.__defaults__, function.__kwdefaults__, closure_values, global_values


def _globals_read(code: CodeType) -> Iterator[str]:
    """The global names that the `code` reads. Raises _NoProof if it has side effects or uses an unknown attribute."""
    for instruction in dis.get_instructions(code):
        if instruction.opname.startswith(SIDE_EFFECTS):
            raise _NoProof
        if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and instruction.argval not in PURE_ATTRIBUTES:
            raise _NoProof
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval

    # The code of inner functions and lambdas is kept among the constants.
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)


def _library_name(value: object) -> str:
    """The name of a module, compiled function or class that is known to be pure. It stands in for the code."""
    name = getattr(value, "__name__", "")
    if value in PURE_MODULES:
        return name
    if name in PURE_BUILTINS.split() and getattr(builtins, name) is value:
        return name
    for module in PURE_MODULES:
        if name in PURE_ATTRIBUTES and getattr(module, name, None) is value:
            return f"{module.__name__}.{name}"
    raise _NoProof
