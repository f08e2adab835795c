"""Where members and cells sit in SIMD lanes.

The lattice is cut into equal boxes, its *parts*. A *block* has one lane for each part of a few members, and one *row*
for each cell of a part. A neighbour is then another row in the same lanes, except across the edge of a part, where a
*ghost* row is put together from other lanes. Many members need no cut at all; one member is cut as often as there are
lanes. Every lane does the same arithmetic, so results do not depend on the choice.

For example, a ring of six cells in two parts fills two lanes:

    row 0:  0 3
    row 1:  1 4
    row 2:  2 5    its neighbours to the right are the ghost (3 0), which is row 0 with its lanes exchanged

Where the cuts or the members do not come out even, the lanes that are left over are *padding*. Rows are grouped into
*strips*, the smallest boxes that `schedule.py` orders. Threads that share the strips of one block are a *team*.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from ...algebra.integers import ceil_div
from ...crystal.grid import grid_offset, shifted_cells
from ...crystal.lattice import Lattice
from ...energy.polynomial import Offset

USUAL_L1_BYTES = 32 * 2**10  # taken for the first data cache where the system does not tell its size
L2_BYTES = 2**20  # taken for the second cache
L1_SIZE_FILE = Path("/sys/devices/system/cpu/cpu0/cache/index0/size")  # holds "48K", for example
MIN_TEAM_ROWS = 48  # per thread; fewer are not worth waiting for one another
MAX_WHOLE_BLOCK_BYTES = 0.7 * L2_BYTES  # a larger block does not stay in cache, and is cut into strips
CHAIN_WIDTH = 4  # a box whose cross section has fewer rows than this counts as a chain
STRIP_ROWS = (
    6  # along a chain; in more dimensions a strip is one row, and a task joins some along the fastest direction
)

# The model of the time for a step, by which the cuts are chosen. Its unit is the time for one row in the first cache.
GHOST_COST = 0.1  # of putting one ghost row together
BLOCK_COST = 0.5  # of starting on a block
BEYOND_L1_COST = 0.15  # is added to each row of a block that outgrows the first cache
BEYOND_L2_COST = 0.2  # and this too, if it outgrows the second
TEAM_SLOWDOWN = 1.1  # threads in a team wait for one another
MIXED_COLOURS_SLOWDOWN = 1.8  # a row that holds several colours is worked on for each


@cache
def l1_bytes(size_file: Path = L1_SIZE_FILE) -> int:
    """The size of the first data cache, where Linux tells it. It bears on speed alone."""
    try:
        kibibytes = int(size_file.read_text().strip().removesuffix("K"))
    except (OSError, ValueError):
        return USUAL_L1_BYTES
    return 2**10 * kibibytes or USUAL_L1_BYTES


def _in_teams(rows: int, blocks: int, threads: int) -> bool:
    """Whether the threads share each block, in place of each taking whole ones."""
    return rows >= MIN_TEAM_ROWS * threads and blocks % threads != 0


def _box_of_part(lattice: Lattice, cuts: tuple[int, ...]) -> np.ndarray:
    """(dimensions,): the cells of one part along each direction."""
    return ceil_div(np.array(lattice.size), np.array(cuts))


def _grid_points(shape: Sequence[int] | np.ndarray) -> np.ndarray:
    """(points, dimensions): the coordinates of all points of a grid, with the last one changing fastest."""
    return np.indices(tuple(shape)).reshape(len(shape), -1).T


def choose_cuts(
    lattice: Lattice,
    offsets: Sequence[Offset],
    members: int,
    lanes: int,
    row_bytes: int,
    threads: int,
    tile: tuple[int, ...] | None,
) -> tuple[int, ...]:
    """The number of parts along each direction that should run fastest. The arguments are those of `Layout`."""
    steps = [grid_offset(lattice, offset) for offset in offsets]
    no_step = (0,) * lattice.dimensions
    reach = np.abs(np.array([*steps, no_step])).max(0)  # of the neighbours, along each direction

    def cost(cuts: tuple[int, ...]) -> float:
        box = _box_of_part(lattice, cuts)
        rows = math.prod(box)
        blocks = ceil_div(members * math.prod(cuts), lanes)
        faces = [_faces_with_ghosts(length, parts) for length, parts in zip(lattice.size, cuts)]
        ghosts = math.prod(box + reach * faces) - rows
        blocks_per_thread: float = ceil_div(blocks, threads)
        if _in_teams(rows, blocks, threads):
            blocks_per_thread = TEAM_SLOWDOWN * blocks / threads
        row_cost = 1.0
        if rows * row_bytes > l1_bytes():
            row_cost += BEYOND_L1_COST
        if rows * row_bytes > L2_BYTES:
            row_cost += BEYOND_L2_COST
        if tile and any(parts > 1 and length % period for parts, length, period in zip(cuts, box, tile)):
            row_cost *= MIXED_COLOURS_SLOWDOWN
        return float(blocks_per_thread * (rows * row_cost + GHOST_COST * ghosts + BLOCK_COST))

    # Only powers of two let whole members fill the lanes.
    powers_of_two = [2**exponent for exponent in range(lanes.bit_length())]
    options = itertools.product(powers_of_two, repeat=lattice.dimensions)
    return min((cuts for cuts in options if math.prod(cuts) <= lanes), key=cost)


def _faces_with_ghosts(length: int, parts: int) -> int:
    """Along one direction: none if uncut, else both ends of the box, and a third if the last part ends early."""
    if parts == 1:
        return 0
    return 3 if length % parts else 2


class Layout:
    """The index tables of `driver.cpp`.

    A block's *shared rows* hold what its cells show to their neighbours: first the rows, then one row of zeros for the
    bonds that an open edge cuts, and then the ghosts.

    Args:
        lattice: The lattice of each member.
        offsets: Of the neighbouring cells that the kernel reads.
        members: How many there are.
        lanes: The numbers in a SIMD vector.
        row_bytes: All the memory that one row takes.
        threads: How many will work.
        tile: The cells after which the scheme's colours repeat, if it has any.

    Attributes:
        team: Whether the threads share each block.
        members: (blocks, lanes): the member in each lane, or -1 for padding.
        cells: (rows, lanes): the cell in each lane, or -1 for padding.
        strip_grid: The number of strips along each direction, the longest direction of the box first.
        strip_of_row: (rows,), sorted.
        neighbours: (rows, offsets): the shared row that holds each neighbour.
        contacts: (pairs, 2): the strips that touch, both ways round, sorted.
        merges: (merges, 4): a ghost, the two shared rows that it takes lanes from, and the number of a pattern.
        strip_of_merge: (merges,), sorted: the strip that reads the ghost, and so has to make it.
        patterns: (patterns, lanes): the lanes to take, counted through the first row and then the second.
    """

    def __init__(
        self,
        lattice: Lattice,
        offsets: Sequence[Offset],
        members: int,
        lanes: int,
        row_bytes: int,
        threads: int,
        tile: tuple[int, ...] | None = None,
    ) -> None:
        self.lanes = lanes
        self.row_bytes = row_bytes
        cuts = choose_cuts(lattice, offsets, members, lanes, row_bytes, threads, tile)
        box = _box_of_part(lattice, cuts)
        self.rows = int(math.prod(box))
        self.parts = math.prod(cuts)
        self.blocks = ceil_div(members * self.parts, lanes)
        self.team = _in_teams(self.rows, self.blocks, threads)
        member_of_lane = np.arange(self.blocks * lanes).reshape(-1, lanes) // self.parts
        self.members = np.where(member_of_lane < members, member_of_lane, -1)

        position_in_box = self._order_rows(box)
        cells = _cells_of_parts(lattice, position_in_box, box, cuts)
        self.cells = np.tile(cells, lanes // self.parts)  # the same for each member of a block
        self._connect(lattice, offsets, cells)

    def _order_rows(self, box: np.ndarray) -> np.ndarray:
        """Set `strip_grid` and `strip_of_row`, and return (rows, dimensions), where each row lies in the box."""
        if not self.team and self.rows * self.row_bytes <= MAX_WHOLE_BLOCK_BYTES:
            strip_box = box
        elif self.rows < CHAIN_WIDTH * box.max():
            strip_box = np.minimum(box, STRIP_ROWS)
        else:
            strip_box = np.ones_like(box)
        axes = np.argsort(-box, kind="stable")  # the longest direction is the slowest in memory
        self.strip_grid = tuple(ceil_div(box, strip_box)[axes].tolist())
        position = _grid_points(box)
        strip = np.ravel_multi_index(tuple((position // strip_box).T[axes]), self.strip_grid)
        order = np.argsort(strip, kind="stable")
        self.strip_of_row = strip[order]
        return position[order]

    def _connect(self, lattice: Lattice, offsets: Sequence[Offset], cells: np.ndarray) -> None:
        """Set `neighbours`, `contacts`, `shared_rows` and the ghosts' tables, from `cells` (rows, parts)."""
        zero_row = self.rows
        first_ghost = self.rows + 1
        inside = cells >= 0
        # A *place* is row * parts + part. The extra entry serves the cell -1, which lies beyond an open edge.
        place_of_cell = np.empty(lattice.cells + 1, np.int64)
        place_of_cell[cells[inside]] = np.flatnonzero(inside)
        place_of_cell[-1] = zero_row * self.parts

        self.neighbours = np.zeros((self.rows, len(offsets)), np.int32)
        # The lists begin with an empty array, so that they can be joined also if there are no neighbours.
        wanted_ghosts = [np.zeros((0, 1 + self.parts), np.int64)]  # the strip that reads it, and each part's place
        ghost_readers = [np.zeros(0, np.int64)]  # for each of those, its entry in the flattened `neighbours`
        contact_codes = [np.zeros(0, np.int64)]
        for column, offset in enumerate(offsets):
            place = place_of_cell[shifted_cells(lattice, offset)[cells]]  # (rows, parts)
            place = np.where(inside, place, place[:, :1])  # padding may read anything; part 0 is never padding
            row, part = np.divmod(place, self.parts)
            # No ghost is needed if all lanes find their neighbour in one row, and each in its own lane.
            in_one_row = row == row[:, :1]
            in_own_lane = (part == np.arange(self.parts)) | (row == zero_row) | ~inside
            needs_ghost = ~(in_one_row & in_own_lane).all(1)
            self.neighbours[:, column] = row[:, 0]
            wanted_ghosts.append(np.column_stack([self.strip_of_row[needs_ghost], place[needs_ghost]]))
            ghost_readers.append(np.flatnonzero(needs_ghost) * len(offsets) + column)
            contact_codes.append(self._contact_codes(row))
        self.contacts = self._contacts_both_ways(np.concatenate(contact_codes))

        # Each strip has ghosts of its own, so that no two threads write the same one.
        ghosts, ghost_of_reader = np.unique(np.concatenate(wanted_ghosts), axis=0, return_inverse=True)
        self.neighbours.flat[np.concatenate(ghost_readers)] = first_ghost + ghost_of_reader.ravel()
        self.shared_rows = first_ghost + len(ghosts)
        source_row, source_part = np.divmod(ghosts[:, 1:], self.parts)
        self._plan_merges(ghosts[:, 0], source_row, source_part)

    def _contact_codes(self, row_read: np.ndarray) -> np.ndarray:
        """reader * strips + source, for the pairs of strips that touch when the lanes read `row_read` (rows, parts)."""
        strips = math.prod(self.strip_grid)
        reader = self.strip_of_row[:, None]
        source = np.append(self.strip_of_row, -1)[row_read]  # the row of zeros is in no strip
        touches = (source >= 0) & (source != reader)
        return np.unique((reader * strips + source)[touches])

    def _contacts_both_ways(self, codes: np.ndarray) -> np.ndarray:
        """(pairs, 2). A source has to wait for its reader too, or it would overwrite what is still to be read."""
        strips = math.prod(self.strip_grid)
        reader, source = np.divmod(codes, strips)
        both_ways = np.unique(np.concatenate([reader * strips + source, source * strips + reader]))
        return np.column_stack(np.divmod(both_ways, strips))

    def _plan_merges(self, strip: np.ndarray, source_row: np.ndarray, source_part: np.ndarray) -> None:
        """Set `merges`, `strip_of_merge` and `patterns`, from each ghost's `strip` and sources (ghosts, parts).

        A shuffle takes lanes from two rows. So a ghost's first merge joins two of its source rows, and each further
        merge joins the ghost itself with one more.
        """
        ghost_row = self.rows + 1 + np.arange(len(source_row))
        merges = []
        picks = []
        unfinished = np.arange(len(source_row))
        first_row = source_row[:, 0]
        lanes_of_first = source_part
        missing = source_row != source_row[:, :1]  # the lanes that the first row cannot give
        while True:
            # If no lane is missing, `argmax` gives 0, and the first row is merely shuffled with itself.
            second_row = source_row[unfinished, missing[unfinished].argmax(1)]
            from_second = missing[unfinished] & (source_row[unfinished] == second_row[:, None])
            merge = [strip[unfinished], ghost_row[unfinished], first_row[unfinished], second_row]
            merges.append(np.column_stack(merge))
            picks.append(np.where(from_second, source_part[unfinished] + self.lanes, lanes_of_first[unfinished]))
            missing[unfinished] &= ~from_second
            unfinished = np.flatnonzero(missing.any(1))
            if not len(unfinished):
                break
            first_row = ghost_row
            lanes_of_first = np.broadcast_to(np.arange(self.parts), source_row.shape)  # they stay where they are

        patterns, pattern_of_merge = np.unique(np.concatenate(picks), axis=0, return_inverse=True)
        table = np.column_stack([np.concatenate(merges), pattern_of_merge.ravel()])
        table = table[np.argsort(table[:, 0], kind="stable")]  # stable, so that a ghost's merges keep their order
        self.strip_of_merge = table[:, 0]
        self.merges = table[:, 1:]
        # Each member of a block repeats the pattern within its own lanes.
        first_lane_of_member = np.arange(self.lanes) // self.parts * self.parts
        self.patterns = np.tile(patterns, self.lanes // self.parts) + first_lane_of_member


def _cells_of_parts(
    lattice: Lattice, position_in_box: np.ndarray, box: np.ndarray, cuts: tuple[int, ...]
) -> np.ndarray:
    """(rows, parts): the cell that each part has in each row, or -1 where its box reaches beyond the lattice."""
    corner_of_part = _grid_points(cuts) * box
    position = position_in_box[:, None] + corner_of_part  # (rows, parts, dimensions)
    inside = (position < lattice.size).all(-1)
    cells = np.ravel_multi_index(tuple(np.moveaxis(position, -1, 0)), lattice.size, mode="clip")
    return np.where(inside, cells, -1)
