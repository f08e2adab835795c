"""Formulas that users write. They are parsed to a tree and walked; nothing is ever executed.

Python's parser makes the tree, and every node is then checked against the few kinds that arithmetic needs. What the
nodes mean is up to an *arithmetic*: a table of functions over some type of value. Those for numpy and torch are here.
Others evaluate the same formula over operators, intervals and Taylor series.
"""

import ast
import functools
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NoReturn, TypeAlias

import numpy as np
import torch

from ..errors import InputError, suggest

# What a formula computes with. The arithmetic decides: an array, a tensor, an operator, an interval or a series.
Operand: TypeAlias = Any
# An arithmetic: the functions by name, and "#" (a literal), "**" and "[]" (a list). It may also hold "/".
Functions = Mapping[str, Callable[..., Operand]]

MAX_LENGTH = 4000  # characters, which bounds the parser's work
MAX_DEPTH = 200  # nested operations, so that walking the tree stays within Python's limit on recursion
MAX_QUOTED = 80  # characters of a formula that a message shows
SAME_NUMBER = 1e-11  # a condition takes numbers this near for equal, relative to the largest that it compares

CONSTANTS = {
    "pi": math.pi,
    "kB": 8.617333262e-2,  # meV / K
    "muB": 5.7883818060e-2,  # meV / T
    "amu": 0.239225,  # hbar^2 / (meV angstrom^2)
}
UNARY = ("sqrt", "exp", "log", "sin", "cos", "tanh", "abs")
EXTREMA = {"min": "minimum", "max": "maximum"}  # with their names in numpy and torch
OPERATIONS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
# The signs of left - right for which each comparison holds.
COMPARISONS = {ast.Lt: (-1,), ast.LtE: (-1, 0), ast.Eq: (0,), ast.NotEq: (-1, 1), ast.GtE: (0, 1), ast.Gt: (1,)}

# What text that is pasted from a paper may hold.
DASHES = "\u2212\u2010\u2011\u2012\u2013\u2014"
TIMES_SIGNS = "\u00d7\u00b7\u22c5"
SUPERSCRIPTS = "[\u00b2\u00b3\u00b9\u2070\u2074-\u2079\u207b]+"
TYPOGRAPHY = str.maketrans(dict.fromkeys(DASHES, "-") | dict.fromkeys(TIMES_SIGNS, "*"))
COMPARISON_SIGNS = str.maketrans({"\u2264": "<=", "\u2265": ">=", "\u2260": "!="})

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")  # a name, but not the e of 1e5 or the j of 2.j
DECIMAL_COMMA = re.compile(r"\d,\d")
LONE_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
PREFIX = "_"  # put before every name for the parser, so that `lambda` is a name like any other


class Misuse(Exception):
    """Raised by a formula's functions; the formula adds its key and text."""


def plain(text: str) -> str:
    """`text` with typographic signs, superscripts and `^` spelt as a keyboard would, and single spaces."""
    # Superscripts are marked first, since the normalisation turns them into ordinary digits.
    text = re.sub(SUPERSCRIPTS, r"**(\g<0>)", text)
    text = unicodedata.normalize("NFKC", text)
    text = text.translate(TYPOGRAPHY).replace("^", "**")
    return " ".join(text.split())


class Formula:
    """A parsed formula.

    Attributes:
        key: Where it stands in the input, for messages.
        text: The formula in plain characters.
        tree: Its syntax tree, in which every name starts with `PREFIX`.
        names: The variables that it uses, without the prefix. Functions are not among them.
    """

    _stray = r"[^\w .,+\-*/()\[\]]"  # matches a character that has no place in it
    _grammar = "arithmetic. Use numbers, names, + - * / ** and parentheses."
    _keywords: tuple[str, ...] = ()  # words that keep their meaning in Python

    def __init__(self, text: str, key: str) -> None:
        self.key = key
        self.text = plain(text)
        if not self.text:
            raise InputError(key, "it is empty. Give a number or a formula.")
        if len(self.text) > MAX_LENGTH:
            raise InputError(key, f"the formula is longer than {MAX_LENGTH} characters. Split it into several terms.")
        stray = re.search(self._stray, self.text)
        if stray:
            raise self.error(f"{stray[0]!r} is not {self._grammar}")
        self.tree = self._parse()
        self.names: set[str] = set()
        self._check(self.tree, 0)

    def _parse(self) -> ast.expr:
        """The tree of the text, not yet checked."""

        def for_parser(name: re.Match[str]) -> str:
            if name[0].lower() in self._keywords:
                return name[0].lower()
            return PREFIX + name[0]

        source = NAME.sub(for_parser, self.text)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Python's advice on syntax would mean nothing to a formula's author
                return ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._unreadable() from None

    def error(self, message: str) -> InputError:
        """An error that names the key and quotes the formula before `message`."""
        shown = self.text
        if len(shown) >= MAX_QUOTED:
            shown = shown[: MAX_QUOTED - 3] + "..."
        return InputError(self.key, f"in {shown!r}, {message}")

    def _unreadable(self) -> InputError:
        """The error for text outside the grammar, with the likeliest cause."""
        if DECIMAL_COMMA.search(self.text):
            return self.error("a comma stands between digits. Write decimals with a point, as in 0.5.")
        return self.error("this is not arithmetic. Check the parentheses, and write every product with *.")

    def _check(self, node: ast.expr, depth: int) -> None:
        """Refuse any node from here down that is not arithmetic, and gather the variables in `names`."""
        if depth > MAX_DEPTH:
            raise self.error(f"operations nest more than {MAX_DEPTH} deep. Split it into several terms.")
        children: list[ast.expr]
        match node:
            case ast.Constant(value=int() | float() | complex()):
                children = []
            case ast.Name(id=name):
                self.names.add(_without_prefix(name))
                children = []
            case ast.UnaryOp(op=ast.UAdd() | ast.USub(), operand=operand):
                children = [operand]
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow(), left=left, right=right):
                children = [left, right]
            case ast.Call(func=ast.Name(), args=arguments, keywords=[]):
                children = arguments
            case ast.List(elts=entries):
                children = entries
            case _:
                raise self._unreadable()
        for child in children:
            self._check(child, depth + 1)

    def canonical(self) -> str:
        """The same text for formulas that differ only in spacing and needless parentheses."""
        return NAME.sub(lambda name: name[0].removeprefix(PREFIX), ast.unparse(self.tree))

    def walk(self, variables: Mapping[str, Operand], functions: Functions) -> Operand:
        """Evaluate with the caller's arithmetic. +, - and *, and / unless `functions` has it, are the operands' own."""
        return self._walk(self.tree, variables, functions)

    def _walk(self, tree: ast.expr, variables: Mapping[str, Operand], functions: Functions) -> Operand:
        """The value of a checked tree, which is the whole formula or one side of a comparison."""
        operations = {**OPERATIONS, ast.Div: functions.get("/", operator.truediv), ast.Pow: functions["**"]}

        def value(node: ast.expr) -> Operand:
            """The value of one node, from those of its children."""
            match node:
                case ast.Constant(value=int() | float() | complex() as number):
                    return functions["#"](number + 0.0)  # as a float, so that 2**-1 works and 9**9**9 ends at once
                case ast.Name(id=name):
                    return self._look_up(name, variables, "name")
                case ast.UnaryOp(op=ast.USub()):
                    return -value(node.operand)
                case ast.UnaryOp():
                    return value(node.operand)
                case ast.BinOp():
                    return operations[type(node.op)](value(node.left), value(node.right))
                case ast.List():
                    return functions["[]"](*map(value, node.elts))
                case ast.Call(func=ast.Name(id=name)):
                    function = self._look_up(name, functions, "function")
                    return function(*map(value, node.args))
            raise AssertionError("_check admits no other node")

        try:
            with np.errstate(all="ignore"):  # the callers judge values that are not finite
                return value(tree)
        except OverflowError:
            raise self.error("a number overflows. Rescale the units.") from None
        except Misuse as misuse:
            raise self.error(str(misuse)) from None

    def _look_up(self, prefixed_name: str, table: Mapping[str, Operand], kind: str) -> Operand:
        """A variable or a function. If it is unknown, the error suggests a near one."""
        name = _without_prefix(prefixed_name)
        if name not in table:
            spellable = filter(str.isidentifier, table)  # leaves out "#", "**" and the like
            raise self.error(f"the {kind} {name!r} is unknown. " + suggest(name, spellable))
        return table[name]

    def evaluate(self, variables: Mapping[str, Operand]) -> torch.Tensor:
        """The value over arrays that broadcast, in float64 or complex128. Tensors keep their gradients."""
        known = {**CONSTANTS, **variables}
        # numpy gives an element the same bits wherever it stands in an array, which exact resuming needs.
        # So torch is used only if a variable is a tensor.
        has_tensor = any(isinstance(known.get(name), torch.Tensor) for name in self.names)
        functions = TORCH if has_tensor else NUMPY
        as_array = functions["#"]
        for name in self.names & known.keys():
            known[name] = as_array(known[name])
        return torch.as_tensor(self.walk(known, functions))


def _without_prefix(name: str) -> str:
    return name[len(PREFIX) :]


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
        super().__init__(text.translate(COMPARISON_SIGNS), key)

    def _unreadable(self) -> InputError:
        if LONE_EQUALS.search(self.text):
            return self.error("a lone = compares nothing. Write ==, <= or >=.")
        if DECIMAL_COMMA.search(self.text):
            return super()._unreadable()
        return self.error('this is not a condition. Write comparisons, such as "rx < 2 or rx > 97".')

    def _check(self, node: ast.expr, depth: int, logical: bool = False) -> None:
        """The root and the parts of `and`, `or` and `not` have to be `logical`. A comparison's sides are arithmetic."""
        must_be_logical = logical or depth == 0
        if depth > MAX_DEPTH or not must_be_logical:
            super()._check(node, depth)  # which also refuses what nests too deep
            return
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

    def evaluate(self, variables: Mapping[str, Operand]) -> np.ndarray:  # type: ignore[override]
        """Where it holds, over arrays that broadcast."""
        known = {**CONSTANTS, **variables}
        for name in self.names & known.keys():
            values = known[name]
            if isinstance(values, torch.Tensor):
                values = values.detach().cpu().numpy()
            known[name] = np.atleast_1d(values)
        return self._holds(self.tree, known)

    def _holds(self, node: ast.expr, variables: Mapping[str, Operand]) -> np.ndarray:
        """Where one logical node holds."""
        if isinstance(node, ast.BoolOp):
            join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
            return functools.reduce(join, (self._holds(part, variables) for part in node.values))
        if isinstance(node, ast.UnaryOp):
            return ~self._holds(node.operand, variables)

        # A chain such as a < b < c holds where each of its links does.
        assert isinstance(node, ast.Compare)
        sides = [self._walk(side, variables, NUMPY) for side in (node.left, *node.comparators)]
        links = [
            np.isin(self._sign(left, right), COMPARISONS[type(comparison)])
            for left, comparison, right in zip(sides, node.ops, sides[1:])
        ]
        return functools.reduce(np.logical_and, links)

    def _sign(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The sign of left - right, and 0 where that is rounding."""
        if any(np.iscomplexobj(side) or np.isnan(side).any() for side in (left, right)):
            raise self.error("a side of a comparison is complex or undefined. Compare real numbers.")
        # The scale is that of the whole array, since a value that should be 0 has no size of its own.
        scale = max(np.abs(side[np.isfinite(side)]).max(initial=0) for side in (left, right))
        tolerance = SAME_NUMBER * scale
        is_above = left > right + tolerance
        is_below = left < right - tolerance
        return is_above.astype(int) - is_below


def _arithmetic(
    library: ModuleType, as_array: Callable[[Operand], Operand], power: Callable[[Operand, Operand], Operand]
) -> Functions:
    """The arithmetic of numpy or of torch, which name their functions alike."""

    def unary(name: str, *arguments: Operand) -> Operand:
        if len(arguments) != 1:
            raise Misuse(f"{name} takes one argument. Write decimals with a point, as in 0.5.")
        return getattr(library, name)(arguments[0])

    def extremum(name: str, *arguments: Operand) -> Operand:
        if len(arguments) < 2 or any("complex" in str(argument.dtype) for argument in arguments):
            raise Misuse(f"{name} takes two or more real arguments.")
        return functools.reduce(getattr(library, EXTREMA[name]), arguments)

    def refuse_list(*_: Operand) -> NoReturn:
        raise Misuse("a list cannot stand here. To sweep a value, list it under [parameters].")

    return {
        **{name: functools.partial(unary, name) for name in UNARY},
        **{name: functools.partial(extremum, name) for name in EXTREMA},
        "#": as_array,
        "**": power,
        "[]": refuse_list,
    }


def _as_tensor(value: object) -> torch.Tensor:
    if isinstance(value, torch.Tensor):
        return value
    return torch.as_tensor(np.asarray(value))  # by way of numpy, so that a Python float becomes float64


def _numpy_power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    # Whole arrays keep numpy off its shortcuts for scalar exponents, which round differently.
    base, exponent = np.broadcast_arrays(base, exponent)
    return np.power(np.array(base, order="C"), np.array(exponent, order="C"))


NUMPY = _arithmetic(np, np.atleast_1d, _numpy_power)
TORCH = _arithmetic(torch, _as_tensor, torch.pow)
