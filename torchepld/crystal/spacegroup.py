"""Space groups by number or symbol, as operations on fractional positions. The tables are gemmi's.

One group may have several *settings*: two choices of origin, or hexagonal and rhombohedral axes.
"""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from .cell import PositionFinder, scaled_to_order_one, wrapped

if TYPE_CHECKING:
    import gemmi

SAME_POSITION = 2e-3  # in each fractional coordinate, so that 0.333 stands for 1/3
SAME_METRIC = 5e-3  # the relative strain that an operation may cause in a cell whose constants were rounded
SAME_MATRIX = 1e-6  # in each entry of an operation's matrix
MATRIX_PERIOD = 37  # entries of matrices are compared modulo this, which is far beyond any that occurs
SPACE_GROUPS = 230
MAX_SYMBOL_LENGTH = 80  # characters that are searched for an ending, so that no text can make the search slow

# The setting at the end of a symbol. ICSD writes S for origin 1, Z for origin 2, and H or R for the axes.
SETTING_ENDING = r"(?P<symbol>.*?)(?:\s*:\s*(?P<after_colon>[12HR])|\s+(?P<icsd>[SZHR]))"


def is_identity(matrices: np.ndarray) -> np.ndarray:
    """(operations,): which of the (operations, d, d) matrices belong to pure translations."""
    return np.abs(matrices - np.eye(matrices.shape[-1])).max((1, 2)) < SAME_MATRIX


def first_of_each_matrix(matrices: np.ndarray, decimals: int) -> np.ndarray:
    """The index of the first of each set of (operations, d, d) matrices that agree to so many decimals."""
    _, firsts = np.unique(matrices.round(decimals) + 0.0, axis=0, return_index=True)  # adding 0.0 turns -0 into 0
    return firsts


class SpaceGroup(NamedTuple):
    """The operations x -> W x + t, once each up to whole cells. W need not be whole in a centred cell."""

    name: str
    matrices: np.ndarray  # (operations, d, d): the W
    translations: np.ndarray  # (operations, d): the t

    def images(self, positions: np.ndarray) -> np.ndarray:
        """(operations, n, d): where each operation takes the fractional `positions` (n, d)."""
        return positions @ self.matrices.transpose(0, 2, 1) + self.translations[:, None]

    def fits(self, vectors: np.ndarray) -> bool:
        """Whether the operations keep lengths and angles in this cell: whether their Cartesian form is orthogonal."""
        vectors, _ = scaled_to_order_one(vectors)
        cartesian = vectors.T @ self.matrices @ np.linalg.inv(vectors.T)
        strain = cartesian @ cartesian.transpose(0, 2, 1) - np.eye(3)
        return bool(np.abs(strain).max() < SAME_METRIC)

    def keeps(self, basis: np.ndarray) -> bool:
        """Whether every operation takes each of the fractional positions (n, d) to one of them."""
        matches = PositionFinder(basis).find(self.images(basis), SAME_POSITION)
        return bool((matches >= 0).all())

    def expand(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct images (n, d) of a position, itself first, and (operations,) which of them each one gives.

        A position that is special but for rounding is made exactly so.
        """
        # The operations that hardly move it are its site symmetry, and the mean of their images is a fixed point.
        moves = self.images(position[None])[:, 0] - position
        moves -= moves.round()
        stays = np.abs(moves).max(1) <= SAME_POSITION
        position = position + moves[stays].mean(0)

        images = np.concatenate([position[None], self.images(position[None])[:, 0]])
        first_alike = PositionFinder(images).first_duplicates(SAME_POSITION)
        distinct, which = np.unique(first_alike, return_inverse=True)
        return wrapped(images[distinct].round(14)), which[1:]

    def is_closed(self) -> bool:
        """Whether the product of two operations, or of one and a step by a whole cell, is again one of them."""
        # The pure translations and one operation for each matrix generate a group, so only those are tried as factors.
        generators = {*np.flatnonzero(is_identity(self.matrices)), *first_of_each_matrix(self.matrices, 4)}
        factors = [(self.matrices[index], self.translations[index]) for index in generators]
        factors += [(np.eye(3), step) for step in np.eye(3)]

        finder = PositionFinder(_as_points(self.matrices, self.translations))
        for matrix, translation in factors:
            products = _as_points(self.matrices @ matrix, self.matrices @ translation + self.translations)
            if (finder.find(products, SAME_POSITION) < 0).any():
                return False
        return True


def _as_points(matrices: np.ndarray, translations: np.ndarray) -> np.ndarray:
    """(operations, 12): operations as positions for a `PositionFinder`, which compares each number modulo 1.

    That is right for the translations. The matrices are scaled down, so that different ones never wrap onto each other.
    """
    return np.concatenate([matrices.reshape(-1, 9) / MATRIX_PERIOD, translations], 1)


def from_gemmi(name: str, operations: "gemmi.GroupOps") -> SpaceGroup:
    seitz = np.array([operation.float_seitz() for operation in operations])  # (operations, 4, 4): [[W, t], [0, 1]]
    return SpaceGroup(name, seitz[:, :3, :3], seitz[:, :3, 3])


def find_group(symbol: str) -> "gemmi.SpaceGroup | None":
    """gemmi's entry for a number or a Hermann-Mauguin symbol, or None."""
    import gemmi

    if re.fullmatch("[0-9]{1,3}", symbol):
        number = int(symbol)
        return gemmi.get_spacegroup_reference_setting(number) if 1 <= number <= SPACE_GROUPS else None
    if not re.fullmatch("[A-Za-z][ -~]{1,38}", symbol):  # only short, printable ASCII reaches the library
        return None
    symbol = symbol.replace("_", "")  # as in P2_1/c
    with_bar = re.sub(r"(?<=[a-z])\s*3", " -3", symbol, count=1)  # older tables write F d -3 m as F d 3 m
    return gemmi.find_spacegroup_by_name(symbol) or gemmi.find_spacegroup_by_name(with_bar)


def _split_setting(text: str) -> tuple[str, str | None]:
    """A symbol without its ending, and the setting that the ending chooses: "1", "2", "H", "R" or None."""
    match = re.fullmatch(SETTING_ENDING, text[:MAX_SYMBOL_LENGTH], re.IGNORECASE)
    if not match:
        return text, None
    ending = (match["after_colon"] or match["icsd"]).upper()
    return match["symbol"], {"S": "1", "Z": "2"}.get(ending, ending)


def named_settings(value: object, vectors: np.ndarray, key: str) -> list[SpaceGroup]:
    """The settings that a number or a Hermann-Mauguin symbol may mean in this cell: one, or two origins."""
    import gemmi

    text = str(value).strip()
    symbol, choice = _split_setting(text)
    group = find_group(symbol)
    if group is None:
        raise InputError(key, f'{text[:40]!r} is no space group. Give 1 to 230, or a symbol such as "F d -3 m :2".')

    # `hm` is the Hermann-Mauguin symbol, `ext` the ending, and `xhm` both together.
    entries = {entry.xhm(): entry for entry in gemmi.spacegroup_table() if entry.hm == group.hm}
    if choice is not None and len(entries) > 1:
        entries = {name: entry for name, entry in entries.items() if entry.ext == choice}
    elif choice not in (None, "1", "H"):  # a group with one setting tolerates the endings that name a first one
        entries = {}
    if not entries:
        raise InputError(key, f"the group {group.hm} has no setting {choice}. Leave out the ending, or correct it.")

    # The cell tells hexagonal axes from rhombohedral ones, but not one origin from the other.
    settings = [from_gemmi(f"{name} ({group.number})", entry.operations()) for name, entry in entries.items()]
    fitting = [setting for setting in settings if setting.fits(vectors)]
    if not fitting:
        raise InputError(
            key,
            f"the cell lacks the symmetry of {group.hm} ({group.crystal_system_str()}). Give that group's conventional "
            "cell, or the full symbol of your setting, or all atoms and no group.",
        )
    return fitting


def ambiguous_origin(settings: list[SpaceGroup], key: str) -> InputError:
    """The error that asks the user to choose between two `settings`."""
    first, second = (setting.name.rsplit(" (", 1)[0] for setting in settings)  # without the group's number
    return InputError(
        key,
        f'this group has two choices of origin, which give different crystals. Write "{first}" or "{second}"; '
        "the second has its origin at a centre of inversion.",
    )
