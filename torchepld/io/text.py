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

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = ("cp932", "cp1252")
PLAIN_SIGNS = TYPOGRAPHY | str.maketrans(
    "\u201c\u201d\u201e\u2018\u2019\u00a0\u202f\u3000\uff0d", '"""\'\'   -', "\u200b\ufeff\x1a"
)
STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|#.*""")
MOST_BYTES = 2**28


def without_comments(text: str) -> str:
    return STRING_OR_COMMENT.sub(lambda match: match[1] or "", text)


def read_bytes(path: Path, key: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(key, f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > MOST_BYTES:
        raise InputError(key, f"{path} is too large to be an input file. Check the path.")
    return data


def decode(data: bytes, name: str, strict: bool = True) -> str:
    """The text, with \\n line ends. In an unmarked code page only comments may be foreign, unless not `strict`."""
    encoding = next((encoding for mark, encoding in MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return re.sub(r"\r+\n?", "\n", data.decode(encoding)) if b"\r" in data else data.decode(encoding)
    except UnicodeDecodeError:
        line = 1
    for encoding in CODE_PAGES:
        text = re.sub(r"\r+\n?", "\n", data.decode(encoding, errors="replace"))
        code = without_comments(text).translate(PLAIN_SIGNS).split("\n")
        if not strict or all(map(str.isascii, code)):
            return text
        line = next(number for number, content in enumerate(code, 1) if not content.isascii())
    raise InputError(f"{name}, line {line}", "it has characters in an unknown encoding. Save the file as UTF-8.")


def parse_toml(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        text = text.translate(PLAIN_SIGNS)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        lines, place = text.rstrip().split("\n"), re.search(r"at line (\d+)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        fault = re.sub(r" \(at .*", "", str(error))
        message = (
            f"{fault} in {lines[number - 1].strip()[:80]!r}. {_remedy(without_comments(lines[number - 1]), fault)}"
        )
        raise InputError(f"{name}, line {number}", message) from None


def write_toml(document: dict[str, Any]) -> str:
    """One line per key, in order. Writers that move nested tables to the end would reorder the sweep's axes."""
    blocks = []
    for name, content in document.items():
        title, tables = (f"[[{name}]]", content) if isinstance(content, list) else (f"[{name}]", [content])
        blocks += ["\n".join([title, *_assignments(table), ""]) for table in tables]
    return "\n".join(blocks)


def _assignments(table: dict[str, Any]) -> list[str]:
    return [
        f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else _value(key)} = {_value(value)}"
        for key, value in table.items()
    ]


def _value(value: Any) -> str:
    value = inputs.listed(value)
    if isinstance(value, dict):
        return "{ " + ", ".join(_assignments(value)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if not isinstance(value, str | int | float | complex):
        raise InputError("overrides", f"a run file cannot hold {value!r}. Give a number, a formula or a list.")
    return (
        repr(value)
        if isinstance(value, float)
        else json.dumps(str(value) if isinstance(value, complex) else value, ensure_ascii=False)
    )


def _remedy(line: str, fault: str) -> str:
    hints = {
        "^```": "Remove the Markdown fence.",
        r"=\s*[-+]?\d+,\d": "Write decimals with a point, not a comma, as in 0.5.",
        r"[=\[,]\s*[-+]?\.\d|\d\.(?!\d)": "TOML needs a digit on both sides of the point, as in 0.5 and 1.0.",
        r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
        r"\\": "Write a path with / or in single quotes.",
        r"=\s*[^\"'\[{]*([A-Za-z]|\d\s*[*/^])[^\"']*$": "Put words, fractions and formulas in quotes.",
    }
    if "twice" in fault or "overwrite" in fault:
        return "Give each key and [table] once; repeated terms are written [[bond]]."
    return next((hint for pattern, hint in hints.items() if re.search(pattern, line)), "Correct the TOML there.")
