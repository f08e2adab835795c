"""Formulas that users write. They are parsed to a tree and walked; nothing is ever executed."""

import ast
import functools
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from ..errors import InputError, suggest

MAX_LENGTH, MAX_DEPTH = 4000, 200
CONSTANTS = {
    "pi": math.pi,
    "kB": 8.617333262e-2,  # meV / K
    "muB": 5.7883818060e-2,  # meV / T
    "amu": 0.239225,  # hbar^2 / (meV angstrom^2)
}
UNARY = ("sqrt", "exp", "log", "sin", "cos", "tanh", "abs")
EXTREMA = {"min": "minimum", "max": "maximum"}
OPERATIONS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
COMPARISONS = {ast.Lt: (-1,), ast.LtE: (-1, 0), ast.Eq: (0,), ast.NotEq: (-1, 1), ast.GtE: (0, 1), ast.Gt: (1,)}
SAME = 1e-11  # relative to the largest of the numbers that are compared
TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | dict.fromkeys("\u00d7\u00b7\u22c5", "*")
)
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
SIGNS = str.maketrans({"\u2264": "<=", "\u2265": ">=", "\u2260": "!="})
PREFIX = "_"  # put before every name, so that `lambda` is a name like any other

Functions = Mapping[str, Callable[..., Any]]


def plain(text: str) -> str:
    """`text` with typographic signs, superscripts and `^` spelt as a keyboard would."""
    text = re.sub("[\u00b2\u00b3\u00b9\u2070\u2074-\u2079\u207b]+", r"**(\g<0>)", text)
    return " ".join(unicodedata.normalize("NFKC", text).translate(TYPOGRAPHY).replace("^", "**").split())


class Formula:
    """A parsed formula. `key` is where it stands in the input, for messages."""

    _stray = r"[^\w .,+\-*/()\[\]]"
    _grammar = "arithmetic. Use numbers, names, + - * / ** and parentheses."
    _keywords: tuple[str, ...] = ()

    def __init__(self, text: str, key: str) -> None:
        self.key, self.text = key, plain(text)
        if not self.text:
            raise InputError(key, "it is empty. Give a number or a formula.")
        if len(self.text) > MAX_LENGTH:
            raise InputError(key, f"the formula is longer than {MAX_LENGTH} characters. Split it into several terms.")
        if stray := re.search(self._stray, self.text):
            raise self.error(f"{stray[0]!r} is not {self._grammar}")
        source = NAME.sub(
            lambda name: name[0].lower() if name[0].lower() in self._keywords else PREFIX + name[0], self.text
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._unreadable() from None
        self.names: set[str] = set()
        self._check(self.tree, 0)

    def error(self, message: str) -> InputError:
        shown = self.text if len(self.text) < 80 else self.text[:77] + "..."
        return InputError(self.key, f"in {shown!r}, {message}")

    def _unreadable(self) -> InputError:
        if re.search(r"\d,\d", self.text):
            return self.error("a comma stands between digits. Write decimals with a point, as in 0.5.")
        return self.error("this is not arithmetic. Check the parentheses, and write every product with *.")

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self.error(f"operations nest more than {MAX_DEPTH} deep. Split it into several terms.")
        children: list[ast.expr]
        match node:
            case ast.Constant(value=int() | float() | complex()):
                children = []
            case ast.Name(id=name):
                self.names.add(name[1:])
                children = []
            case ast.UnaryOp(op=ast.UAdd() | ast.USub(), operand=operand):
                children = [operand]
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow(), left=left, right=right):
                children = [left, right]
            case ast.Call(func=ast.Name(), args=children, keywords=[]) | ast.List(elts=children):
                pass
            case _:
                raise self._unreadable()
        for child in children:
            self._check(child, depth + 1)

    def canonical(self) -> str:
        """The same text for formulas that differ only in spacing and needless parentheses."""
        return NAME.sub(lambda name: name[0].removeprefix(PREFIX), ast.unparse(self.tree))

    def walk(self, variables: Mapping[str, Any], functions: Functions) -> Any:
        """Evaluate with the caller's arithmetic.

        `functions` also holds "#" (a literal), "**" and "[]" (a list), and may hold "/".
        """
        return self._walk(self.tree, variables, functions)

    def _walk(self, tree: ast.expr, variables: Mapping[str, Any], functions: Functions) -> Any:
        operations = {**OPERATIONS, ast.Div: functions.get("/", operator.truediv), ast.Pow: functions["**"]}

        def look_up(name: str, table: Mapping[str, Any], kind: str) -> Any:
            if name not in table:
                raise self.error(f"the {kind} {name!r} is unknown. " + suggest(name, filter(str.isidentifier, table)))
            return table[name]

        def value(node: Any) -> Any:
            match node:
                case ast.Constant(value=int() | float() | complex() as number):
                    return functions["#"](number + 0.0)
                case ast.Name():
                    return look_up(node.id[1:], variables, "name")
                case ast.UnaryOp():
                    return -value(node.operand) if isinstance(node.op, ast.USub) else value(node.operand)
                case ast.BinOp():
                    return operations[type(node.op)](value(node.left), value(node.right))
                case ast.List():
                    return functions["[]"](*map(value, node.elts))
            return look_up(node.func.id[1:], functions, "function")(*map(value, node.args))

        try:
            with np.errstate(all="ignore"):
                return value(tree)
        except OverflowError:
            raise self.error("a number overflows. Rescale the units.") from None
        except Misuse as misuse:
            raise self.error(str(misuse)) from None

    def evaluate(self, variables: Mapping[str, Any]) -> torch.Tensor:
        """The value over arrays that broadcast, in float64 or complex128. Tensors keep their gradients."""
        known = {**CONSTANTS, **variables}
        # numpy gives an element the same bits wherever it stands in an array, which exact resuming needs.
        functions = TORCH if any(isinstance(known.get(name), torch.Tensor) for name in self.names) else NUMPY
        known.update({name: functions["#"](known[name]) for name in self.names if name in known})
        return torch.as_tensor(self.walk(known, functions))


class Condition(Formula):
    """Comparisons of formulas, joined by `and`, `or` and `not`, as in "rx < 2 or 5 <= ry < 7".

    Numbers that differ only by rounding are equal, to all six comparisons.
    """

    _stray = r"[^\w .,+\-*/()<>=!]"
    _grammar = "part of a condition. Compare with < <= == != >= >, and join with and, or, not."
    _keywords = ("and", "or", "not")

    def __init__(self, text: str, key: str) -> None:
        if not isinstance(text, str) or not text.strip():
            raise InputError(key, f'expected a condition in quotes, such as "rx < 2", not {text!r}.')
        super().__init__(text.translate(SIGNS), key)

    def _unreadable(self) -> InputError:
        if re.search(r"(?<![<>=!])=(?!=)", self.text):
            return self.error("a lone = compares nothing. Write ==, <= or >=.")
        if re.search(r"\d,\d", self.text):
            return super()._unreadable()
        return self.error('this is not a condition. Write comparisons, such as "rx < 2 or rx > 97".')

    def _check(self, node: ast.expr, depth: int, logical: bool = False) -> None:
        if depth > MAX_DEPTH or not (logical or depth == 0):
            return super()._check(node, depth)
        match node:
            case ast.BoolOp(values=parts):
                for part in parts:
                    self._check(part, depth + 1, logical=True)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                self._check(operand, depth + 1, logical=True)
            case ast.Compare(left=first, comparators=others):
                for side in (first, *others):
                    self._check(side, depth + 1)
            case _:
                raise self._unreadable()

    def evaluate(self, variables: Mapping[str, Any]) -> np.ndarray:  # type: ignore[override]
        """Where it holds, over arrays that broadcast."""
        known = {**CONSTANTS, **variables}
        for name in self.names & known.keys():
            given = known[name]
            known[name] = np.atleast_1d(given.detach().cpu().numpy() if isinstance(given, torch.Tensor) else given)

        def holds(node: Any) -> np.ndarray:
            if isinstance(node, ast.BoolOp):
                join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
                return functools.reduce(join, map(holds, node.values))
            if isinstance(node, ast.UnaryOp):
                return ~holds(node.operand)
            sides = [self._walk(side, known, NUMPY) for side in (node.left, *node.comparators)]
            signs = map(self._sign, sides, sides[1:])
            return functools.reduce(np.logical_and, map(np.isin, signs, [COMPARISONS[type(op)] for op in node.ops]))

        return holds(self.tree)

    def _sign(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The sign of left - right, and 0 where that is rounding."""
        if any(np.iscomplexobj(side) or np.isnan(side).any() for side in (left, right)):
            raise self.error("a side of a comparison is complex or undefined. Compare real numbers.")
        size = max(np.abs(side[np.isfinite(side)]).max(initial=0) for side in (left, right))
        return (left > right + SAME * size).astype(int) - (left < right - SAME * size)


class Misuse(Exception):
    """Raised by a formula's functions; the formula adds its key and text."""


def _arithmetic(library: Any, array: Callable[[Any], Any], power: Callable[[Any, Any], Any]) -> Functions:
    def unary(name: str, *arguments: Any) -> Any:
        if len(arguments) != 1:
            raise Misuse(f"{name} takes one argument. Write decimals with a point, as in 0.5.")
        return getattr(library, name)(arguments[0])

    def extremum(name: str, *arguments: Any) -> Any:
        if len(arguments) < 2 or any("complex" in str(argument.dtype) for argument in arguments):
            raise Misuse(f"{name} takes two or more real arguments.")
        return functools.reduce(getattr(library, EXTREMA[name]), arguments)

    def no_list(*_: Any) -> Any:
        raise Misuse("a list cannot stand here. To sweep a value, list it under [parameters].")

    named = {name: functools.partial(extremum if name in EXTREMA else unary, name) for name in (*UNARY, *EXTREMA)}
    return named | {"#": array, "**": power, "[]": no_list}


def _tensor(value: Any) -> torch.Tensor:
    return value if isinstance(value, torch.Tensor) else torch.as_tensor(np.asarray(value))


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    # Whole arrays keep numpy off its shortcuts for scalar exponents, which round differently.
    return np.power(*(np.array(part, order="C") for part in np.broadcast_arrays(base, exponent)))


NUMPY = _arithmetic(np, np.atleast_1d, _power)
TORCH = _arithmetic(torch, _tensor, torch.pow)
