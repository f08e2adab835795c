"""The order in which a large lattice's strips take their stages: time skewing, with a wavefront.

Stage n of a strip needs stage n - 1 of the strips it touches. If d numbers the strips so that touching ones differ by
at most 1, sorting by d + n respects that, and makes a wavefront that takes several stages on data that is still in
cache. The same holds for bands of d + n along the other directions, which cut a wide front into tiles.

The d here is a *distance*: the hops from where a front starts. d + n is a *level*. A *task* is one stage on a range of
strips, and a *sweep* takes all strips through `depth` stages. Axis 0 of the strips' grid is the longest. The front
moves along it, and the threads of a team share it out.
"""

import math
from typing import NamedTuple

import numpy as np

from ...algebra.integers import ceil_div
from .layout import L2_BYTES, Layout

CACHE_SHARE = 0.5  # of the second cache, which a front may fill
MAX_DEPTH = 24  # stages in a sweep along a chain, before they are rounded to whole steps
RUN_ROWS = 28  # a tile's width along the fastest direction
TILE_RUNS = 8  # and along the one between that and the longest


class Schedule(NamedTuple):
    """The work of one sweep. The driver repeats it until all stages are done."""

    depth: int  # stages in one sweep
    tasks: list[np.ndarray]  # per thread, (tasks, 3): a range of strips, and their stage within the sweep
    waits: np.ndarray  # (pairs, 2), sorted: a strip, and one of another thread that it touches
    in_flight: int  # the most rows that one thread has in the middle of a step, each of which needs scratch


def plan(layout: Layout, stages: int, threads: int) -> Schedule:
    """The schedule for a step of that many `stages`. Without a team, it has one list of tasks for all threads."""
    grid = layout.strip_grid
    strips = math.prod(grid)
    if strips == 1:
        only_task = np.array([[0, 1, 0]], np.int32)
        return Schedule(depth=1, tasks=[only_task], waits=np.zeros((0, 2), int), in_flight=layout.rows)
    if not layout.team:
        threads = 1
    position = np.indices(grid).reshape(len(grid), -1)  # (dimensions, strips)
    owner = position[0] * threads // grid[0]
    depth = _sweep_depth(layout, stages)

    order = np.argsort(_sort_keys(layout, position, depth, threads), axis=None, kind="stable")
    strip, stage = np.divmod(order, depth)
    tasks = []
    for thread in range(threads):
        is_owned = owner[strip] == thread
        tasks.append(_join_runs(strip[is_owned], stage[is_owned], position[0]))

    # Within a thread the order takes care of all dependencies, so only contacts between threads need a wait.
    between_threads = owner[layout.contacts[:, 0]] != owner[layout.contacts[:, 1]]
    first_row = np.searchsorted(layout.strip_of_row, np.arange(strips + 1))
    in_flight = max(_max_in_flight(thread_tasks, first_row, stages) for thread_tasks in tasks)
    return Schedule(depth, tasks, layout.contacts[between_threads], in_flight)


def _cross_axes(grid: tuple[int, ...]) -> list[int]:
    """The axes other than 0 that have more than one strip. A chain has none."""
    return [axis for axis in range(1, len(grid)) if grid[axis] > 1]


def _sweep_depth(layout: Layout, stages: int) -> int:
    """The stages of a sweep, a whole number of steps.

    A front holds `depth` strips for each row of its tile, and should fit in cache. Only a chain has room for more than
    a step, because the processor's own prefetching needs long runs along the fastest direction.
    """
    if _cross_axes(layout.strip_grid):
        return stages
    strip_bytes = layout.rows / math.prod(layout.strip_grid) * layout.row_bytes
    strips_in_cache = CACHE_SHARE * L2_BYTES / strip_bytes
    steps = round(min(strips_in_cache, MAX_DEPTH) / stages)
    return stages * max(1, steps)


def _sort_keys(layout: Layout, position: np.ndarray, depth: int, threads: int) -> np.ndarray:
    """(strips, depth): numbers whose order is that of the work.

    Each is written in a mixed radix. From the leading digit on, it has the band along each cross axis, the band along
    axis 0, the level along axis 0, and the stage.
    """
    grid = layout.strip_grid
    strips = math.prod(grid)
    stage = np.arange(depth)
    key = np.zeros((strips, depth), np.int64)

    cross_axes = _cross_axes(grid)
    for axis in cross_axes:
        width = RUN_ROWS if axis == len(cross_axes) else TILE_RUNS  # the grid's axes go from slow to fast
        if grid[axis] <= 2 * width:  # too narrow to be worth cutting
            continue
        pairs = _contacts_along(layout, position, axis)
        distance = _distances(pairs, grid[axis], sources=np.array([0]))
        bands = _bands(pairs, distance, depth, width)
        key = key * (bands.max() + 1) + bands[position[axis]]

    # Fronts leave every other border between threads in both directions, so each thread has one.
    starts = ceil_div(np.arange(0, threads, 2) * grid[0], threads) % grid[0]
    pairs = _contacts_along(layout, position, 0)
    distance = _distances(pairs, grid[0], starts)
    bands = _bands(pairs, distance, depth, width=strips)  # so wide that they only tell a ring's two fronts apart
    key = key * (bands.max() + 1) + bands[position[0]]
    key = key * (distance.max() + depth) + distance[position[0], None] + stage
    return key * depth + stage


def _contacts_along(layout: Layout, position: np.ndarray, axis: int) -> np.ndarray:
    """(pairs, 2): the distinct pairs of coordinates along one axis that touching strips have."""
    length = layout.strip_grid[axis]
    codes = np.unique(position[axis][layout.contacts] @ [length, 1])  # one number for a pair
    return np.column_stack(np.divmod(codes, length))


def _distances(pairs: np.ndarray, count: int, sources: np.ndarray) -> np.ndarray:
    """(count,): the number of hops along `pairs` to the nearest source, by breadth-first search.

    What is cut off from the sources starts a front of its own, whose distances go on where the last one's ended.
    """
    touching: list[set[int]] = [set() for _ in range(count)]
    for point, other in pairs.tolist():
        touching[point].add(other)
    unreached = -1
    distance = [unreached] * count
    hops = 0
    starts = [set(sources.tolist())] + [{point} for point in range(count)]
    for start in starts:
        front = {point for point in start if distance[point] == unreached}
        while front:
            for point in front:
                distance[point] = hops
            front = {other for point in front for other in touching[point] if distance[other] == unreached}
            hops += 1
    return np.array(distance)


def _bands(pairs: np.ndarray, distance: np.ndarray, depth: int, width: int) -> np.ndarray:
    """(count, depth): the band of each coordinate and stage, a range of `width` levels.

    On a ring two fronts leave the start, one on each side. They get bands of their own, except at the levels at which
    they touch. A band there holds both fronts, and so has half as many levels.
    """
    level = distance[:, None] + np.arange(depth)
    on_far_side = np.arange(len(distance)) > distance.argmax()
    pairs_across = pairs[on_far_side[pairs[:, 0]] != on_far_side[pairs[:, 1]]]
    levels = np.arange(level.max() + 1)
    fronts_touch = np.isin(levels, level[pairs_across])
    # A new band begins wherever the fronts meet or part, and from there on after each band's width.
    changes = np.diff(fronts_touch, prepend=False)
    last_change = np.maximum.accumulate(np.where(changes, levels, 0))
    band_width = np.where(fronts_touch, ceil_div(width, 2), width)
    band_of_level = np.cumsum((levels - last_change) % band_width == 0)
    is_second_front = on_far_side[:, None] & ~fronts_touch[level]
    return 2 * band_of_level[level] + is_second_front


def _join_runs(strip: np.ndarray, stage: np.ndarray, position_on_axis_0: np.ndarray) -> np.ndarray:
    """(tasks, 3): joins the work of one stage on consecutive strips that have the same position along axis 0."""
    # The values that are prepended make the first entry begin a task.
    strip_jumps = np.diff(strip, prepend=-2) != 1
    stage_changes = np.diff(stage, prepend=-1) != 0
    front_moves = np.diff(position_on_axis_0[strip], prepend=-1) != 0
    first = np.flatnonzero(strip_jumps | stage_changes | front_moves)
    length = np.diff(first, append=len(strip))
    return np.column_stack([strip[first], strip[first] + length, stage[first]]).astype(np.int32)


def _max_in_flight(tasks: np.ndarray, first_row: np.ndarray, stages: int) -> int:
    """The most rows that have begun a step and not ended it, as one thread goes through its `tasks`."""
    rows = first_row[tasks[:, 1]] - first_row[tasks[:, 0]]
    stage_in_step = tasks[:, 2] % stages
    begun = np.where(stage_in_step == 0, rows, 0)
    ended = np.where(stage_in_step == stages - 1, rows, 0)
    return int((begun - ended).cumsum().max(initial=0))
