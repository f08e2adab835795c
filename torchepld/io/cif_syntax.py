"""The grammar of a CIF: its tags and values, its numbers and its symmetry operators.

A file consists of blocks, each of which begins with data_. In a block, a tag such as _cell_length_a is followed by its
value. A table is written as loop_, then its tags, and then its values row by row. Here every tag has a column, which
is a list of texts; outside a loop that has one entry.

Files in the wild break the grammar in ways that strict readers refuse: no data_ line, spaces in a bare value, a
broken list of authors. So a fault counts only once a tag that it touches is asked for.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .text import PLAIN_SIGNS

MAX_CHARACTERS = 2**24  # of a file, so that one with long lists of reflections is refused quickly
MAX_LINE_LENGTH = 4096  # the search for closing quotes is quadratic in a line's length
MAX_NUMBER_LENGTH = 50  # characters; a longer word is no measured number
MAX_NUMBER = 1e6  # no length, angle, coordinate or moment is larger, nor the volume of a cell that can be simulated
MAX_OPERATOR_LENGTH = 200  # characters; three sums of four terms are far shorter

# An operator's decimals are rounded to multiples of 1/24, which include halves, thirds, quarters, sixths and eighths.
OPERATOR_DENOMINATOR = 24
MAX_OPERATOR_ROUNDING = 7e-4  # enough to take both 0.666 and 0.667 for 2/3
MAX_DETERMINANT_ERROR = 1e-3  # by which an operator may change the volume, since its entries are rounded

NO_VALUE = ("?", ".")  # CIF's marks for "unknown" and "does not apply"

TOKEN = re.compile(
    r"""
      '(?P<single_quoted>.*?)'(?=\s|$)      # a quote closes only before a space, so a value may contain one
    | "(?P<double_quoted>.*?)"(?=\s|$)
    | (?P<list>\[[^\[\]]*\])(?=\s|$)        # such as the propagation vector [0 0 0] of an mCIF
    | (?P<comment>\#.*)
    | (?P<bare>(?:[^\s,]|,\s*)+)            # it goes on after a comma, as an unquoted x, y, z must
    """,
    re.VERBOSE,
)
# A decimal number, which may be followed by its uncertainty, as in 4.05(1).
NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(?:\(\d+\))?", re.IGNORECASE | re.ASCII)
FRACTION = re.compile(r"([+-]?\d{1,6})/([1-9]\d{0,5})", re.ASCII)
# One term of an operator's component, such as -y, +1/3, 1/2x, 0.5*x or x/2.
SUMMAND = re.compile(
    r"""
    (?P<sign>[+-]?)
    (?P<number>\d{1,6}\.?\d{0,20}|\.\d{1,20})?
    (?:/(?P<divisor>[1-9]\d{0,5}))?
    \*?
    (?P<axis>[xyz])?
    (?:/(?P<divisor_of_axis>[1-9]\d{0,5}))?
    """,
    re.VERBOSE,
)


class Token(NamedTuple):
    """A tag, a keyword or a value, without its quotes."""

    text: str
    line: int
    bare: bool  # whether it had no quotes; only then can it be a tag or a keyword


class Operator(NamedTuple):
    """The symmetry operation x -> matrix @ x + translation, on fractional positions."""

    matrix: np.ndarray  # (3, 3)
    translation: np.ndarray  # (3,)
    time_sign: int  # -1 if it also reverses time, and otherwise 1


class Block:
    """One data block. Tags are in lower case, and have _ for the dot of newer files.

    Attributes:
        name: What follows data_.
        key: The run file's name for the file, for errors.
        columns: The values of each tag.
        faults: For each tag whose values cannot be trusted, the message to raise if it is asked for.
    """

    def __init__(self, name: str, key: str) -> None:
        self.name = name
        self.key = key
        self.columns: dict[str, list[str]] = {}
        self.faults: dict[str, str] = {}

    def add(self, tag: str, values: list[str]) -> None:
        """Store a tag's values. A repeated tag is a fault only if it contradicts itself."""
        first_values = self.columns.setdefault(tag, values)
        if first_values != values:
            self.faults[tag] = f"{tag} is given twice, with different values. Keep one."

    def add_loop(self, tags: list[str], values: list[Token]) -> None:
        """Store a table, whose `values` come row by row."""
        words = [value.text for value in values]
        for position, tag in enumerate(tags):
            self.add(tag, words[position :: len(tags)])

        if len(words) % len(tags):
            fault = f"the loop from line {values[0].line} has {len(words)} values for {len(tags)} columns."
            for tag in tags:
                self.faults[tag] = f"{fault} Complete it, and quote values with spaces."

    def column(self, *tags: str) -> list[str]:
        """The values of the first of `tags` that has any, or an empty list. Many things have an old and a new tag."""
        for tag in tags:
            if tag in self.faults:
                raise InputError(self.key, self.faults[tag])
            values = self.columns.get(tag, [])
            if any(value and value not in NO_VALUE for value in values):
                return values
        return []

    def text(self, *tags: str) -> str | None:
        """The first value of the first of `tags` that has any."""
        values = self.column(*tags)
        return values[0] if values else None

    def numbers(self, tag: str, count: int, default: float | None = None) -> np.ndarray:
        """(count,): a tag's values, without their uncertainties. A missing one is the `default`, or else an error."""
        values = self.column(tag) or ["?"] * count
        if len(values) != count:
            raise InputError(self.key, f"{tag} has {len(values)} values where {count} are needed. Mend its loop.")
        return np.array([self._parse_number(tag, value, default) for value in values])

    def number(self, tag: str, default: float | None = None) -> float:
        """The value of a tag that must have only one."""
        return self.numbers(tag, 1, default)[0]

    def _parse_number(self, tag: str, value: str, default: float | None) -> float:
        """From a text such as 4.05, 4.05(1) or 1/3."""
        if value in NO_VALUE:
            if default is None:
                raise InputError(self.key, f"{tag} is missing. Add it to the file.")
            return default

        fraction = FRACTION.fullmatch(value)
        if fraction:
            return int(fraction[1]) / int(fraction[2])

        decimal = NUMBER.fullmatch(value) if len(value) <= MAX_NUMBER_LENGTH else None
        if not decimal or abs(float(decimal[1])) > MAX_NUMBER:
            raise InputError(self.key, f"{tag} has {value[:30]!r}. Write an ordinary number, such as 4.05 or 4.05(1).")
        return float(decimal[1])


def read_blocks(text: str, key: str) -> list[Block]:
    """The blocks of a file. The first has no name, and holds whatever stands before the first data_ line."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(key, f"the file has over {MAX_CHARACTERS} characters. Remove its lists of reflections.")

    blocks: list[Block] = []
    loop_tags: list[str] | None = None  # None outside a loop
    for head, values in _statements(text.translate(PLAIN_SIGNS), key):
        tag = head.text.lower().replace(".", "_")
        if tag.startswith("data_"):
            name = head.text[len("data_") :]
            blocks.append(Block(name[:40], key))
            loop_tags = None
        elif tag.startswith("loop_"):
            loop_tags = []
        elif loop_tags is None:
            # Several values are taken for one whose quotes were forgotten, such as P 42/m n m.
            blocks[-1].add(tag, [" ".join(value.text for value in values)])
        else:
            loop_tags.append(tag)
            if values:  # the whole table follows the loop's last tag
                blocks[-1].add_loop(loop_tags, values)
                loop_tags = None
    return blocks


def _statements(text: str, key: str) -> Iterator[tuple[Token, list[Token]]]:
    """Each tag or keyword, with the values that follow it."""
    head = Token("data_", line=0, bare=True)  # in case the file has no such line
    values: list[Token] = []
    for token in _tokens(text, key):
        if token.bare and token.text.lower().startswith(("_", "loop_", "data_")):
            yield head, values
            head = token
            values = []
        else:
            values.append(token)
    yield head, values


def _tokens(text: str, key: str) -> Iterator[Token]:
    """All tokens but the comments. A text field, which runs between two lines that start with ;, is one token."""
    text_field: list[str] | None = None  # its lines so far, or None outside one
    for line_number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if text_field is not None:
            if not line.startswith(";"):
                text_field.append(line)
                continue
            yield Token(" ".join(text_field).strip(), line_number, bare=False)
            text_field = None
            line = line[1:]  # more tokens may follow the closing mark
        elif line.startswith(";"):
            text_field = [line[1:]]
            continue

        if len(line) > MAX_LINE_LENGTH:
            raise InputError(
                key, f"line {line_number} has over {MAX_LINE_LENGTH} characters. Check that the file is a CIF."
            )
        for match in TOKEN.finditer(line):
            kind = match.lastgroup
            if kind and kind != "comment":
                yield Token(match[kind].strip(), line_number, bare=kind == "bare")

    if text_field is not None:
        raise InputError(key, "a text that starts with ; never ends. Close it with a line that starts with ;.")


def read_operator(text: str, key: str) -> Operator:
    """From a text such as "-y, x-y, z+1/3" or "1/2x-3/2y, ...". In "x, y, z, -1" the last entry reverses time."""
    fault = InputError(key, f"{text[:40]!r} is no symmetry operator. Write it as in '-y, x-y, z+1/3'.")
    entries = "".join(text.lower().split()).split(",")
    components = entries[:3]
    time_entry = entries[3:]
    if len(text) > MAX_OPERATOR_LENGTH or len(components) < 3 or time_entry not in ([], ["1"], ["+1"], ["-1"]):
        raise fault

    affine = np.zeros((3, 4))  # the matrix, with the translation as its last column
    for row, component in zip(affine, components):
        summands = re.split(r"(?<=.)(?=[+-])", component)  # cut before each sign but a leading one
        for summand in summands:
            match = SUMMAND.fullmatch(summand)
            if not match or not (match["number"] or match["axis"]):
                raise fault
            numerator = float(match["sign"] + (match["number"] or "1"))
            denominator = int(match["divisor"] or match["divisor_of_axis"] or 1)
            column = "xyz".index(match["axis"]) if match["axis"] else 3
            row[column] += numerator / denominator

    # Files write 0.333 for 1/3, which would put an atom's images slightly off their positions.
    nearest_fraction = (affine * OPERATOR_DENOMINATOR).round() / OPERATOR_DENOMINATOR
    affine = np.where(np.abs(affine - nearest_fraction) < MAX_OPERATOR_ROUNDING, nearest_fraction, affine)

    matrix = affine[:, :3]
    if abs(abs(np.linalg.det(matrix)) - 1) > MAX_DETERMINANT_ERROR:
        raise fault
    return Operator(matrix, translation=affine[:, 3], time_sign=-1 if time_entry == ["-1"] else 1)
