"""From the bytes of a file, as editors and word processors save it, to a TOML document, and back to text."""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from ..algebra import inputs
from ..algebra.formula import TYPOGRAPHY
from ..errors import InputError

# A TOML table, or a whole document. Its values are whatever the user wrote, until their class has checked them.
Table = dict[str, Any]

MAX_FILE_BYTES = 2**28  # so that a wrong path, such as that of a device, cannot fill the memory
SNIFFED_BYTES = 200  # those at a file's start, by which UTF-16 without a byte order mark is recognised

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = ("cp932", "cp1252")  # of Japanese and of Western Windows; tried in turn on what is not Unicode

# For str.translate: the plain form of the signs that word processors and input methods put in.
PLAIN_SIGNS = TYPOGRAPHY | str.maketrans(
    {
        "\N{LEFT DOUBLE QUOTATION MARK}": '"',
        "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
        "\N{DOUBLE LOW-9 QUOTATION MARK}": '"',
        "\N{LEFT SINGLE QUOTATION MARK}": "'",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{IDEOGRAPHIC SPACE}": " ",
        "\N{FULLWIDTH HYPHEN-MINUS}": "-",
        "\N{ZERO WIDTH SPACE}": None,
        "\N{ZERO WIDTH NO-BREAK SPACE}": None,
        "\x1a": None,  # DOS's mark for the end of a file
    }
)

# Strings are matched too, as group 1, so that a # inside one is not taken for a comment.
STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|#.*""")
BARE_KEY = re.compile("[A-Za-z0-9_]+")  # one that is written without quotes

# The usual slips in TOML, as patterns in the faulty line, with their remedies. The first that matches is shown.
REMEDIES = {
    "^```": "Remove the Markdown fence.",
    r"=\s*[-+]?\d+,\d": "Write decimals with a point, not a comma, as in 0.5.",
    r"[=\[,]\s*[-+]?\.\d|\d\.(?!\d)": "TOML needs a digit on both sides of the point, as in 0.5 and 1.0.",
    r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
    r"\\": "Write a path with / or in single quotes.",
    r"=\s*[^\"'\[{]*([A-Za-z]|\d\s*[*/^])[^\"']*$": "Put words, fractions and formulas in quotes.",
}


def read_bytes(path: Path, key: str) -> bytes:
    """A file's contents, or an InputError at `key`."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(key, f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(key, f"{path} is too large to be an input file. Check the path.")
    return data


def decode(data: bytes, name: str, strict: bool = True) -> str:
    """The text in `data`, with \\n line ends.

    Args:
        data: A file's contents, in Unicode or in one of CODE_PAGES.
        name: The file's name in errors.
        strict: Whether to refuse a file in a code page that has foreign characters outside its comments. The code page
            can only be guessed, and a wrong guess would change the names and formulas of a run file.
    """
    try:
        text = data.decode(_unicode_encoding(data))
    except UnicodeDecodeError:
        pass
    else:
        return _with_unix_line_ends(text) if b"\r" in data else text

    for code_page in CODE_PAGES:
        text = _with_unix_line_ends(data.decode(code_page, errors="replace"))
        lines = without_comments(text).translate(PLAIN_SIGNS).split("\n")
        foreign_lines = [number for number, line in enumerate(lines, 1) if not line.isascii()]
        if not strict or not foreign_lines:
            return text
    raise InputError(
        f"{name}, line {foreign_lines[0]}", "it has characters in an unknown encoding. Save the file as UTF-8."
    )


def _unicode_encoding(data: bytes) -> str:
    """The encoding that `data` has if it is Unicode."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding

    # UTF-8 text has no zero bytes. In UTF-16 each ASCII character has one, which comes second if it is little-endian.
    start = data[:SNIFFED_BYTES]
    if start.count(0) <= len(start) / 4:
        return "utf-8"
    zeros_come_second = start[1::2].count(0) > start[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _with_unix_line_ends(text: str) -> str:
    return re.sub(r"\r+\n?", "\n", text)


def without_comments(text: str) -> str:
    """TOML `text` with the same lines, but none of its comments."""
    return STRING_OR_COMMENT.sub(lambda match: match[1] or "", text)


def parse_toml(text: str, name: str) -> Table:
    """The document in `text`, or an InputError that gives the file's `name`, the faulty line and a remedy."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        # Typographic signs are replaced only after a failure, so that a valid file's strings stay as they are.
        text = text.translate(PLAIN_SIGNS)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(str(error), text, name) from None


def _syntax_error(complaint: str, text: str, name: str) -> InputError:
    """From tomllib's `complaint`, which ends in "(at line 3, column 7)" or in "(at end of document)"."""
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", complaint)
    line_number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[line_number - 1]

    fault = re.sub(r" \(at .*", "", complaint)
    remedy = _remedy(without_comments(line), fault)
    return InputError(f"{name}, line {line_number}", f"{fault} in {line.strip()[:80]!r}. {remedy}")


def _remedy(line: str, fault: str) -> str:
    """What to do about a `line` in which tomllib has met this `fault`."""
    if "twice" in fault or "overwrite" in fault:
        return "Give each key and [table] once; repeated terms are written [[bond]]."
    for pattern, remedy in REMEDIES.items():
        if re.search(pattern, line):
            return remedy
    return "Correct the TOML there."


def write_toml(document: Table) -> str:
    """One line per key, in order. Writers that move nested tables to the end would reorder the sweep's axes."""
    blocks: list[str] = []
    for name, content in document.items():
        if isinstance(content, list):
            blocks.extend(_table_text(f"[[{name}]]", table) for table in content)
        else:
            blocks.append(_table_text(f"[{name}]", content))
    return "\n".join(blocks)


def _table_text(title: str, table: Table) -> str:
    return "\n".join([title, *_assignments(table), ""])


def _assignments(table: Table) -> list[str]:
    """The text `key = value` of each entry."""
    assignments = []
    for key, value in table.items():
        key_text = key if BARE_KEY.fullmatch(key) else _value_text(key)
        assignments.append(f"{key_text} = {_value_text(value)}")
    return assignments


def _value_text(value: object) -> str:
    """A value as TOML, on one line. Overrides from Python may hold arrays and complex numbers too."""
    value = inputs.listed(value)
    if isinstance(value, dict):
        return "{ " + ", ".join(_assignments(value)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(_value_text(entry) for entry in value) + "]"
    if isinstance(value, float):
        return repr(value)  # TOML spells inf and nan as Python does, and JSON does not
    if isinstance(value, complex):
        value = str(value)  # TOML has no such numbers, but a formula may be one
    if isinstance(value, str | int):
        return json.dumps(value, ensure_ascii=False)  # TOML writes strings, integers and booleans as JSON does
    raise InputError("overrides", f"a run file cannot hold {value!r}. Give a number, a formula or a list.")
