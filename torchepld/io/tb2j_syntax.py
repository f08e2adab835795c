"""What all sections of TB2J's exchange.out have in common: their titles, their numbers and their atoms' labels."""

import re

import numpy as np

from ..errors import InputError, warn

KEY = "import.tb2j"
GIVE_WHOLE_FILE = "Give the whole exchange.out, as TB2J wrote it."

# nan and inf are matched too, so that they are refused and not skipped.
NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?(?:nan|inf)")
SECTION_RULE = re.compile(r"^ *={10,} *$", re.MULTILINE)

REQUIRED_SECTIONS = ("cell", "atoms", "exchange")
READ_SECTIONS = (*REQUIRED_SECTIONS, "single ion anisotropy")
SKIPPED_SECTIONS = ("information", "orbitals used")  # by how their titles begin; they hold no term of the energy


def read_sections(text: str) -> dict[str, str]:
    """The text of each of the READ_SECTIONS, by its title, which is in lower case and without its unit."""
    sections: dict[str, str] = {}
    unknown_titles = []
    for position, block in enumerate(SECTION_RULE.split(text)):
        title_line, _, body = block.strip().partition("\n")
        title = re.split(r"[(:]", title_line)[0]  # "Cell (Angstrom):" becomes "Cell "
        title = title.strip().lower().replace("-", " ")
        if title in READ_SECTIONS:
            if title in sections:
                raise InputError(KEY, f"the section {title_line.strip()!r} stands twice. Give one run's exchange.out.")
            sections[title] = body
        elif position > 0 and title_line and not title.startswith(SKIPPED_SECTIONS):
            unknown_titles.append(title_line.strip()[:60])  # what stands before the first rule is no section

    # The error comes first, so that a file of another kind gives no warnings.
    for title in REQUIRED_SECTIONS:
        if title not in sections:
            raise InputError(KEY, f"the file has no section {title.title()!r}. Give the exchange.out that TB2J wrote.")
    for title in unknown_titles:
        warn(f"{KEY}: the section {title!r} is unknown, and is left out. If it holds a term, add that to the run file.")
    return sections


def read_numbers(text: str, count: int, subject: str) -> np.ndarray:
    """(count,): all numbers in `text`, whatever stands between them. `subject` says in an error what they are."""
    numbers = np.array(NUMBER.findall(text), float)
    if len(numbers) < count or not np.isfinite(numbers).all():
        raise InputError(KEY, f"{subject} is cut short or not a number. {GIVE_WHOLE_FILE}")
    if len(numbers) > count:
        raise InputError(KEY, f"{subject} has {len(numbers)} numbers instead of {count}. {GIVE_WHOLE_FILE}")
    return numbers


def cut_at(pattern: re.Pattern[str], text: str) -> tuple[str, list[tuple[re.Match[str], str]]]:
    """The text before the first match of `pattern`; and each match, with the text from there to the next one."""
    matches = list(pattern.finditer(text))
    boundaries = [match.start() for match in matches] + [len(text)]
    pieces = [(match, text[match.end() : end]) for match, end in zip(matches, boundaries[1:])]
    return text[: boundaries[0]], pieces


def atom_index(label: str, atom_labels: list[str]) -> int:
    """The place in the section "Atoms" of the atom that a term names."""
    if label not in atom_labels:
        raise InputError(KEY, f"the atom {label} has a term, but is not listed under Atoms. {GIVE_WHOLE_FILE}")
    return atom_labels.index(label)
