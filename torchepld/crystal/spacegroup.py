"""Space groups by number or symbol, as operations on fractional positions."""

import re
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .cell import PositionFinder, unit_free, wrapped

SAME_POSITION = 2e-3  # in each fractional coordinate, so that 0.333 stands for 1/3
SAME_METRIC = 5e-3  # the relative strain that an operation may cause in a cell whose constants were rounded


class SpaceGroup(NamedTuple):
    """The operations x -> W x + t, once each up to whole cells. W need not be whole in a centred cell."""

    name: str
    matrices: np.ndarray  # (operations, d, d)
    translations: np.ndarray  # (operations, d)

    def images(self, positions: np.ndarray) -> np.ndarray:
        """(operations, n, d) for fractional `positions` (n, d)."""
        return positions @ self.matrices.transpose(0, 2, 1) + self.translations[:, None]

    def fits(self, vectors: np.ndarray) -> bool:
        """Whether the operations keep lengths and angles in this cell."""
        vectors = unit_free(vectors)[0]
        cartesian = vectors.T @ self.matrices @ np.linalg.inv(vectors.T)
        return bool(np.abs(cartesian @ cartesian.transpose(0, 2, 1) - np.eye(3)).max() < SAME_METRIC)

    def keeps(self, basis: np.ndarray) -> bool:
        return bool((PositionFinder(basis).find(self.images(basis), SAME_POSITION) >= 0).all())

    def expand(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct images (n, d) of a position, itself first, and (operations,) which of them each one gives.

        A position that is special but for rounding is made exactly so.
        """
        moves = self.images(position[None])[:, 0] - position
        moves -= moves.round()
        position = position + moves[np.abs(moves).max(1) <= SAME_POSITION].mean(0)
        images = np.concatenate([position[None], self.images(position[None])[:, 0]])
        firsts, which = np.unique(PositionFinder(images).firsts(SAME_POSITION), return_inverse=True)
        return wrapped(images[firsts].round(14)), which[1:]

    def is_closed(self) -> bool:
        """Whether the product of two operations, or of one and a step by a whole cell, is again one of them."""
        pure = np.abs(self.matrices - np.eye(3)).max((1, 2)) < 1e-6
        one_per_matrix = np.unique(self.matrices.round(4) + 0.0, axis=0, return_index=True)[1]
        factors = [(self.matrices[n], self.translations[n]) for n in {*np.flatnonzero(pure), *one_per_matrix}]
        factors += [(np.eye(3), step) for step in np.eye(3)]

        def points(matrices: np.ndarray, translations: np.ndarray) -> np.ndarray:
            return np.concatenate([matrices.reshape(-1, 9) / 37, translations], 1)  # small entries never wrap

        finder = PositionFinder(points(self.matrices, self.translations))
        for matrix, translation in factors:
            products = points(self.matrices @ matrix, self.matrices @ translation + self.translations)
            if (finder.find(products, SAME_POSITION) < 0).any():
                return False
        return True


def from_gemmi(name: str, operations: Any) -> SpaceGroup:
    seitz = np.array([operation.float_seitz() for operation in operations])
    return SpaceGroup(name, seitz[:, :3, :3], seitz[:, :3, 3])


def find_group(symbol: str) -> Any:
    """gemmi's entry for a number or a symbol, or None."""
    import gemmi

    if re.fullmatch("[0-9]{1,3}", symbol):
        return gemmi.get_spacegroup_reference_setting(int(symbol)) if 1 <= int(symbol) <= 230 else None
    if not re.fullmatch("[A-Za-z][ -~]{1,38}", symbol):
        return None
    symbol = symbol.replace("_", "")  # as in P2_1/c
    with_bar = re.sub(r"(?<=[a-z])\s*3", " -3", symbol, count=1)  # older tables write F d -3 m as F d 3 m
    return gemmi.find_spacegroup_by_name(symbol) or gemmi.find_spacegroup_by_name(with_bar)


def named_settings(value: Any, vectors: np.ndarray, key: str) -> list[SpaceGroup]:
    """The settings that a number or a Hermann-Mauguin symbol may mean in this cell: one, or two origins."""
    import gemmi

    text = str(value).strip()
    # ICSD ends a symbol with S for origin 1, Z for origin 2, and H or R for the axes.
    ending = re.fullmatch(r"(.*?)(?:\s*:\s*([12HR])|\s+([SZHR]))", text[:80], re.IGNORECASE)
    symbol = ending[1] if ending else text
    choice = (ending[2] or ending[3]).upper().replace("S", "1").replace("Z", "2") if ending else None
    if (found := find_group(symbol)) is None:
        raise InputError(key, f'{text[:40]!r} is no space group. Give 1 to 230, or a symbol such as "F d -3 m :2".')
    entries = {entry.xhm(): entry for entry in gemmi.spacegroup_table() if entry.hm == found.hm}
    if choice is not None and len(entries) > 1:
        entries = {name: entry for name, entry in entries.items() if entry.ext == choice}
    elif choice not in (None, "1", "H"):
        entries = {}
    if not entries:
        raise InputError(key, f"the group {found.hm} has no setting {choice}. Leave out the ending, or correct it.")
    settings = [from_gemmi(f"{name} ({found.number})", entry.operations()) for name, entry in entries.items()]
    if not (fitting := [setting for setting in settings if setting.fits(vectors)]):
        raise InputError(
            key,
            f"the cell lacks the symmetry of {found.hm} ({found.crystal_system_str()}). Give that group's conventional "
            "cell, or the full symbol of your setting, or all atoms and no group.",
        )
    return fitting


def ambiguous_origin(settings: list[SpaceGroup], key: str) -> InputError:
    first, second = (setting.name.rsplit(" (", 1)[0] for setting in settings)
    return InputError(
        key,
        f'this group has two choices of origin, which give different crystals. Write "{first}" or "{second}"; '
        "the second has its origin at a centre of inversion.",
    )
