"""The symmetry that a CIF states: by its operators, or else by a Hall symbol, a name or a number."""

import contextlib

import numpy as np

from ..crystal.spacegroup import SpaceGroup, find_group, from_gemmi, named_settings
from ..errors import InputError, warn
from .cif_syntax import Block, read_operator

MOST_OPERATIONS = 6144  # the cubic point group, with 128 centrings
OPERATORS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
MAGNETIC_OPERATORS = ("_space_group_symop_magn_operation_xyz", "_magnetic_space_group_symop_operation_xyz")
CENTRINGS = "_space_group_symop_magn_centering_xyz"
TIME_REVERSAL = "_magnetic_space_group_symop_operation_timereversal"
HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
NAME = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full")
NUMBER = ("_space_group_it_number", "_symmetry_int_tables_number")
SETTING = "_space_group_it_coordinate_system_code"


def is_magnetic(block: Block) -> bool:
    return bool(block.column(*MAGNETIC_OPERATORS))


def read_groups(block: Block, vectors: np.ndarray) -> tuple[list[SpaceGroup], np.ndarray]:
    """The group, or its two settings if the origin is open, and (operations,) -1 where time is reversed."""
    if texts := block.column(*MAGNETIC_OPERATORS, *OPERATORS):
        group, time_signs = _listed(block, texts)
        if not group.fits(vectors):
            raise InputError(block.key, "the cell lacks the symmetry of the operators. Check its lengths and angles.")
        if not group.is_closed():
            raise InputError(block.key, "the symmetry operators form no group. Check that none is missing or mistyped.")
        if not is_magnetic(block):
            _compare_with_number(block, group)
        return [group], time_signs
    groups = _named(block, vectors)
    return groups, np.ones(len(groups[0].matrices))


def _listed(block: Block, texts: list[str]) -> tuple[SpaceGroup, np.ndarray]:
    centring_texts = block.column(CENTRINGS) or ["x,y,z"]
    if len(texts) * len(centring_texts) > MOST_OPERATIONS:
        raise InputError(block.key, f"there are over {MOST_OPERATIONS} symmetry operations. Give a smaller cell.")
    matrices, translations, signs = map(np.array, zip(*(read_operator(text, block.key) for text in texts)))
    signs = signs * np.sign(block.numbers(TIME_REVERSAL, len(texts), 1.0))
    centrings = [read_operator(text, block.key) for text in centring_texts]
    name = " ".join((block.text(*NAME) or "the file's operators")[:30].split())
    number = block.text(*NUMBER) or ""
    group = SpaceGroup(
        f"{name} ({number})" if number.isdigit() else name,
        np.concatenate([matrix @ matrices for matrix, _, _ in centrings]),
        np.concatenate([translations @ matrix.T + shift for matrix, shift, _ in centrings]),
    )
    return group, np.concatenate([sign * signs for _, _, sign in centrings])


def _compare_with_number(block: Block, group: SpaceGroup) -> None:
    """Too few operators may still form a group, and would then give a part of the crystal."""
    stated = find_group(block.text(*NUMBER, *NAME) or "")
    listed = len(np.unique(group.matrices.round(4) + 0.0, axis=0))
    if stated is not None and listed != len(stated.operations().sym_ops):
        warn(
            f"{block.key}: the operators are not those of the group {stated.hm} that it names. The operators are used."
        )


def _named(block: Block, vectors: np.ndarray) -> list[SpaceGroup]:
    import gemmi

    name, number = block.text(*NAME), block.text(*NUMBER)
    if hall := block.text(*HALL):
        operations = None
        if hall.isascii() and hall.isprintable() and len(hall) < 60:
            with contextlib.suppress(RuntimeError, ValueError):
                operations = gemmi.symops_from_hall(hall)
        if operations is None or not (group := from_gemmi(name or hall, operations)).fits(vectors):
            raise InputError(block.key, f"{hall[:40]!r} is no Hall symbol that fits the cell. Correct or delete it.")
        return [group]
    if name is None and number is None:
        if block.column("_space_group_magn_name_bns", "_space_group_magn_number_bns"):
            raise InputError(block.key, f"the magnetic group is only named. Add its {MAGNETIC_OPERATORS[0]}.")
        return [SpaceGroup("P 1", np.eye(3)[None], np.zeros((1, 3)))]
    groups = named_settings(name or number, vectors, block.key)
    if len(groups) > 1 and (origin := block.text(SETTING)) in ("1", "2"):
        groups = [groups[int(origin) - 1]]
    if name is None and 3 <= int(groups[0].name.rsplit("(", 1)[1][:-1]) <= 74:
        warn(f"{block.key}: a number does not say which axes are meant. The standard ones, {groups[0].name}, are used.")
    if name and number and not groups[0].name.endswith(f"({number})"):
        raise InputError(block.key, f"the file names {groups[0].name}, and the number {number[:9]}. Correct one.")
    return groups
