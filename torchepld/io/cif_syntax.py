"""The tags and values of a CIF, its numbers and its symmetry operators.

Files in the wild break the grammar in ways that strict readers refuse: no data_ line, spaces in a bare value, a
broken list of authors. So a fault counts only once a tag that it touches is asked for.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .text import PLAIN_SIGNS

MOST_CHARACTERS, MOST_PER_LINE = 2**24, 4096
TOKEN = re.compile(r"""'(.*?)'(?=\s|$)|"(.*?)"(?=\s|$)|(\[[^\[\]]*\])(?=\s|$)|(#.*)|((?:[^\s,]|,\s*)+)""")
NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(?:\(\d+\))?", re.IGNORECASE | re.ASCII)
FRACTION = re.compile(r"([+-]?\d{1,6})/([1-9]\d{0,5})", re.ASCII)
SUMMAND = re.compile(r"([+-]?)(\d{1,6}\.?\d{0,20}|\.\d{1,20})?(?:/([1-9]\d{0,5}))?\*?([xyz])?(?:/([1-9]\d{0,5}))?")


class Token(NamedTuple):
    text: str
    line: int
    bare: bool  # only then can it be a tag or a keyword


class Block:
    """One data block. Tags are in lower case and have _ for the dot of newer files."""

    def __init__(self, name: str, key: str) -> None:
        self.name, self.key = name, key
        self.columns: dict[str, list[str]] = {}
        self.faults: dict[str, str] = {}

    def add(self, tag: str, values: list[str]) -> None:
        if self.columns.setdefault(tag, values) != values:
            self.faults[tag] = f"{tag} is given twice, with different values. Keep one."

    def column(self, *tags: str) -> list[str]:
        """The values of the first of `tags` that has any."""
        for tag in tags:
            if tag in self.faults:
                raise InputError(self.key, self.faults[tag])
            if set(self.columns.get(tag, [])) - {"?", ".", ""}:
                return self.columns[tag]
        return []

    def text(self, *tags: str) -> str | None:
        return next(iter(self.column(*tags)), None)

    def numbers(self, tag: str, count: int, default: float | None = None) -> np.ndarray:
        """(count,). Uncertainties, as in 4.05(1), are dropped."""
        values = self.column(tag) or ["?"] * count
        if len(values) != count:
            raise InputError(self.key, f"{tag} has {len(values)} values where {count} are needed. Mend its loop.")
        return np.array([self._number(tag, value, default) for value in values])

    def _number(self, tag: str, value: str, default: float | None) -> float:
        if value in ("?", "."):
            if default is None:
                raise InputError(self.key, f"{tag} is missing. Add it to the file.")
            return default
        if fraction := FRACTION.fullmatch(value):
            return int(fraction[1]) / int(fraction[2])
        if len(value) > 50 or not (number := NUMBER.fullmatch(value)) or abs(float(number[1])) > 1e6:
            raise InputError(self.key, f"{tag} has {value[:30]!r}. Write an ordinary number, such as 4.05 or 4.05(1).")
        return float(number[1])


def _tokens(text: str, key: str) -> Iterator[Token]:
    field: list[str] | None = None
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if line.startswith(";") and field is None:
            field = [line[1:]]
            continue
        if field is not None:
            if not line.startswith(";"):
                field.append(line)
                continue
            yield Token(" ".join(field).strip(), number, False)
            field, line = None, line[1:]
        if len(line) > MOST_PER_LINE:
            raise InputError(key, f"line {number} has over {MOST_PER_LINE} characters. Check that the file is a CIF.")
        for match in TOKEN.finditer(line):
            if match[4] is None:
                yield Token(match[match.lastindex or 0].strip(), number, match[5] is not None)
    if field is not None:
        raise InputError(key, "a text that starts with ; never ends. Close it with a line that starts with ;.")


def _statements(text: str, key: str) -> Iterator[tuple[Token, list[Token]]]:
    """Each tag or keyword, with the values that follow it."""
    head: Token = Token("data_", 0, True)
    values: list[Token] = []
    for token in _tokens(text, key):
        if token.bare and token.text.lower().startswith(("_", "loop_", "data_")):
            yield head, values
            head, values = token, []
        else:
            values.append(token)
    yield head, values


def read_blocks(text: str, key: str) -> list[Block]:
    if len(text) > MOST_CHARACTERS:
        raise InputError(key, f"the file has over {MOST_CHARACTERS} characters. Remove its lists of reflections.")
    blocks: list[Block] = []
    loop: list[str] | None = None
    for head, values in _statements(text.translate(PLAIN_SIGNS), key):
        tag, words = head.text.lower().replace(".", "_"), [value.text for value in values]
        if tag.startswith("data_"):
            blocks.append(Block(head.text[5:45], key))
            loop = None
        elif tag.startswith("loop_"):
            loop = []
        elif loop is None:
            blocks[-1].add(tag, [" ".join(words)])
        else:
            loop.append(tag)
            if words:
                for place, name in enumerate(loop):
                    blocks[-1].add(name, words[place :: len(loop)])
                if len(words) % len(loop):
                    fault = f"the loop from line {values[0].line} has {len(words)} values for {len(loop)} columns."
                    blocks[-1].faults |= dict.fromkeys(loop, f"{fault} Complete it, and quote values with spaces.")
                loop = None
    return blocks


def read_operator(text: str, key: str) -> tuple[np.ndarray, np.ndarray, int]:
    """W, t and the sign of time, from "-y, x-y, z+1/3", "1/2x-3/2y, ..." or "x, y, z, -1"."""
    fault = InputError(key, f"{text[:40]!r} is no symmetry operator. Write it as in '-y, x-y, z+1/3'.")
    parts = "".join(text.lower().split()).split(",")
    if len(text) > 200 or len(parts) < 3 or parts[3:] not in ([], ["1"], ["+1"], ["-1"]):
        raise fault
    rows = np.zeros((3, 4))
    for row, part in zip(rows, parts):
        for summand in re.split(r"(?<=.)(?=[+-])", part):
            match = SUMMAND.fullmatch(summand)
            if not match or not (match[2] or match[4]):
                raise fault
            sign, number, divisor, axis, late_divisor = match.groups()
            row["xyz".index(axis) if axis else 3] += float(sign + (number or "1")) / int(divisor or late_divisor or 1)
    nearest = (rows * 24).round() / 24  # 0.333 stands for 1/3
    rows = np.where(np.abs(rows - nearest) < 7e-4, nearest, rows)
    if abs(abs(np.linalg.det(rows[:, :3])) - 1) > 1e-3:
        raise fault
    return rows[:, :3], rows[:, 3], -1 if parts[3:] == ["-1"] else 1
