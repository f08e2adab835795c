"""The symmetry that a CIF states: by its operators, or else by a Hall symbol, a name or a number.

That is the order of preference, since each says less than the one before. A setting is a space group with a choice of
axes and origin. A Hermann-Mauguin name may leave two origins open, and a number leaves the axes open too.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from ..crystal.spacegroup import SpaceGroup, find_group, from_gemmi, named_settings
from ..errors import InputError, warn
from .cif_syntax import Block, read_operator

MAX_OPERATIONS = 6144  # the 48 of the cubic point group, with 128 centrings
MAX_HALL_LENGTH = 59  # characters; a longer text is not handed to gemmi's parser
# The monoclinic and orthorhombic groups, each of which is in use with several choices of axes.
NUMBERS_WITH_OPEN_AXES = range(3, 75)

# Where there are several tags, files of different ages use them for the same thing.
OPERATOR_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
MAGNETIC_OPERATOR_TAGS = ("_space_group_symop_magn_operation_xyz", "_magnetic_space_group_symop_operation_xyz")
MAGNETIC_NAME_TAGS = ("_space_group_magn_name_bns", "_space_group_magn_number_bns")
CENTRING_TAG = "_space_group_symop_magn_centering_xyz"
TIME_REVERSAL_TAG = "_magnetic_space_group_symop_operation_timereversal"
HALL_TAGS = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
NAME_TAGS = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full")
NUMBER_TAGS = ("_space_group_it_number", "_symmetry_int_tables_number")
ORIGIN_TAG = "_space_group_it_coordinate_system_code"


class StatedSymmetry(NamedTuple):
    """What a file says of its symmetry."""

    settings: list[SpaceGroup]  # one, or two if the origin is left open
    time_signs: np.ndarray  # (operations,): -1 where time is reversed, and otherwise 1


def is_magnetic(block: Block) -> bool:
    """Whether the operators are those of a magnetic space group, as in an mCIF."""
    return bool(block.column(*MAGNETIC_OPERATOR_TAGS))


def read_symmetry(block: Block, vectors: np.ndarray) -> StatedSymmetry:
    """The file's symmetry, which must fit the cell with the rows `vectors` (3, 3). If it states none, that is P1."""
    operator_texts = block.column(*MAGNETIC_OPERATOR_TAGS, *OPERATOR_TAGS)
    if not operator_texts:
        settings = _settings_from_symbols(block, vectors)
        return StatedSymmetry(settings, time_signs=np.ones(len(settings[0].matrices)))

    group, time_signs = _group_from_operators(block, operator_texts)
    if not group.fits(vectors):
        raise InputError(block.key, "the cell lacks the symmetry of the operators. Check its lengths and angles.")
    if not group.is_closed():
        raise InputError(block.key, "the symmetry operators form no group. Check that none is missing or mistyped.")
    if not is_magnetic(block):
        _warn_if_another_group_is_named(block, group)
    return StatedSymmetry([group], time_signs)


def _group_from_operators(block: Block, operator_texts: list[str]) -> tuple[SpaceGroup, np.ndarray]:
    """The group, and the (operations,) signs of time.

    An mCIF lists its centring translations apart. The group then holds each operator followed by each centring.
    """
    centring_texts = block.column(CENTRING_TAG) or ["x,y,z"]
    if len(operator_texts) * len(centring_texts) > MAX_OPERATIONS:
        raise InputError(block.key, f"there are over {MAX_OPERATIONS} symmetry operations. Give a smaller cell.")

    operators = [read_operator(text, block.key) for text in operator_texts]
    matrices = np.array([operator.matrix for operator in operators])
    translations = np.array([operator.translation for operator in operators])
    time_signs = np.array([operator.time_sign for operator in operators])
    # Older mCIFs give the sign in a column of its own, and not as the operator's fourth entry.
    time_signs = time_signs * np.sign(block.numbers(TIME_REVERSAL_TAG, len(operators), default=1.0))

    centrings = [read_operator(text, block.key) for text in centring_texts]
    all_matrices = np.concatenate([centring.matrix @ matrices for centring in centrings])
    all_translations = np.concatenate(
        [translations @ centring.matrix.T + centring.translation for centring in centrings]
    )
    all_time_signs = np.concatenate([centring.time_sign * time_signs for centring in centrings])
    return SpaceGroup(_name_for_messages(block), all_matrices, all_translations), all_time_signs


def _name_for_messages(block: Block) -> str:
    """Such as "P 42/m n m (136)"."""
    stated_name = block.text(*NAME_TAGS) or "the file's operators"
    name = " ".join(stated_name[:30].split())
    number = block.text(*NUMBER_TAGS) or ""
    return f"{name} ({number})" if number.isdigit() else name


def _warn_if_another_group_is_named(block: Block, group: SpaceGroup) -> None:
    """Too few operators may still form a group, and would then give a part of the crystal.

    The orders of the point groups are compared, since those do not depend on the setting.
    """
    named = find_group(block.text(*NUMBER_TAGS, *NAME_TAGS) or "")
    rotations = np.unique(group.matrices.round(4) + 0.0, axis=0)  # adding 0.0 turns -0.0 into 0.0
    if named is not None and len(rotations) != len(named.operations().sym_ops):
        warn(f"{block.key}: the operators are not those of the group {named.hm} that it names. The operators are used.")


def _settings_from_symbols(block: Block, vectors: np.ndarray) -> list[SpaceGroup]:
    """The one or two settings that a file without operators may mean."""
    name = block.text(*NAME_TAGS)
    number = block.text(*NUMBER_TAGS)
    hall_symbol = block.text(*HALL_TAGS)
    if hall_symbol:
        return [_group_from_hall_symbol(hall_symbol, name or hall_symbol, vectors, block.key)]

    if name is None and number is None:
        if block.column(*MAGNETIC_NAME_TAGS):
            raise InputError(block.key, f"the magnetic group is only named. Add its {MAGNETIC_OPERATOR_TAGS[0]}.")
        return [SpaceGroup("P 1", np.eye(3)[None], np.zeros((1, 3)))]

    settings = named_settings(name or number, vectors, block.key)
    if len(settings) > 1:
        origin_choice = block.text(ORIGIN_TAG)
        if origin_choice in ("1", "2"):
            settings = [settings[int(origin_choice) - 1]]

    full_name = settings[0].name
    if name is None and _number_in(full_name) in NUMBERS_WITH_OPEN_AXES:
        warn(f"{block.key}: a number does not say which axes are meant. The standard ones, {full_name}, are used.")
    if name and number and not full_name.endswith(f"({number})"):
        raise InputError(block.key, f"the file names {full_name}, and the number {number[:9]}. Correct one.")
    return settings


def _number_in(full_name: str) -> int:
    """136 from "P 42/m n m (136)"."""
    return int(full_name.rsplit("(", 1)[1][:-1])


def _group_from_hall_symbol(symbol: str, name: str, vectors: np.ndarray, key: str) -> SpaceGroup:
    """A Hall symbol spells out the group's generators, so it fixes both the axes and the origin."""
    import gemmi

    operations = None
    if symbol.isascii() and symbol.isprintable() and len(symbol) <= MAX_HALL_LENGTH:
        with contextlib.suppress(RuntimeError, ValueError):
            operations = gemmi.symops_from_hall(symbol)

    if operations is not None:
        group = from_gemmi(name, operations)
        if group.fits(vectors):
            return group
    raise InputError(key, f"{symbol[:40]!r} is no Hall symbol that fits the cell. Correct or delete it.")
