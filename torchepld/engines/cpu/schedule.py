"""The order in which a large lattice's strips take their stages.

Stage n of a strip needs stage n - 1 of the strips it touches. If d numbers the strips so that touching ones differ by
at most 1, sorting by d + n respects that, and makes a wavefront that takes several stages on data that is still in
cache. The same holds for bands of d + n along the other directions, which cut a wide front into tiles.
"""

import math
from typing import NamedTuple

import numpy as np

from .layout import L2_BYTES, Layout

CACHE_SHARE, MOST_DEPTH = 0.5, 24
RUN_ROWS, TILE_RUNS = 28, 8  # a tile's widths along the fastest direction, and along the one between


class Schedule(NamedTuple):
    depth: int  # stages in one sweep
    tasks: list[np.ndarray]  # per thread, (tasks, 3): a range of strips, and their stage within the sweep
    waits: np.ndarray  # (pairs, 2), sorted: a strip, and one of another thread that it touches
    in_flight: int  # the most rows that one thread has in the middle of a step


def _distances(pairs: np.ndarray, count: int, sources: np.ndarray) -> np.ndarray:
    """(count,): the number of hops along `pairs` to the nearest source. What is cut off starts a front of its own."""
    touching: list[set[int]] = [set() for _ in range(count)]
    for a, b in pairs.tolist():
        touching[a].add(b)
    distance = [-1] * count
    level = 0
    for start in [set(sources.tolist()), *({n} for n in range(count))]:
        front = {n for n in start if distance[n] < 0}
        while front:
            for n in front:
                distance[n] = level
            front, level = {m for n in front for m in touching[n] if distance[m] < 0}, level + 1
    return np.array(distance)


def _bands(pairs: np.ndarray, distance: np.ndarray, depth: int, width: int) -> np.ndarray:
    """(count, depth): each task's band. The two fronts of a ring get their own, except where they meet."""
    level = distance[:, None] + np.arange(depth)
    side = np.arange(len(distance)) > distance.argmax()
    levels = np.arange(level.max() + 1)
    meeting = np.isin(levels, level[pairs[side[pairs[:, 0]] != side[pairs[:, 1]]]])
    since_change = levels - np.maximum.accumulate(levels * np.diff(meeting, prepend=False))
    band = np.cumsum(since_change % np.where(meeting, -(-width // 2), width) == 0)
    return 2 * band[level] + (side[:, None] & ~meeting[level])


def plan(layout: Layout, stages: int, threads: int) -> Schedule:
    grid, strips = layout.strip_grid, math.prod(layout.strip_grid)
    if strips == 1:
        return Schedule(1, [np.array([[0, 1, 0]], np.int32)], np.zeros((0, 2), int), layout.rows)
    threads = threads if layout.team else 1
    place, others = np.indices(grid).reshape(len(grid), -1), [axis for axis in range(1, len(grid)) if grid[axis] > 1]
    owner = place[0] * threads // grid[0]
    # A front holds `depth` strips for each row of its tile, and should fit in cache. Only a chain has room for more
    # than a step, because the processor's own prefetching needs long runs along the fastest direction.
    room = CACHE_SHARE * L2_BYTES / (layout.rows / strips * layout.row_bytes)
    depth = stages * (1 if others else max(1, round(min(room, MOST_DEPTH) / stages)))
    widths = [strips, *[TILE_RUNS] * len(others[1:]), *[RUN_ROWS] * len(others[:1])]
    key = np.zeros((strips, depth), np.int64)
    for axis in [*others, 0]:
        if axis and grid[axis] <= 2 * widths[axis]:
            continue
        pairs = np.column_stack(np.divmod(np.unique(place[axis][layout.contacts] @ [grid[axis], 1]), grid[axis]))
        # Fronts leave every other border between threads in both directions, so each thread has one.
        starts = -(-np.arange(0, 1 if axis else threads, 2) * grid[axis] // threads) % grid[axis]
        distance = _distances(pairs, grid[axis], starts)
        bands = _bands(pairs, distance, depth, widths[axis])
        key = key * (bands.max() + 1) + bands[place[axis]]
    key = (key * (distance.max() + depth) + distance[place[0], None] + np.arange(depth)) * depth + np.arange(depth)
    strip, stage = np.divmod(np.argsort(key, axis=None, kind="stable"), depth)
    foreign = owner[layout.contacts[:, 0]] != owner[layout.contacts[:, 1]]
    tasks = [_runs(strip[owner[strip] == thread], stage[owner[strip] == thread], place[0]) for thread in range(threads)]
    first_row = np.searchsorted(layout.strip_of_row, np.arange(strips + 1))
    in_flight = max(_most_in_flight(first_row[own[:, :2]], own[:, 2] % stages, stages) for own in tasks)
    return Schedule(depth, tasks, layout.contacts[foreign], in_flight)


def _most_in_flight(rows: np.ndarray, stage: np.ndarray, stages: int) -> int:
    """Of tasks that each take a `stage` of a step on a range of `rows` (tasks, 2)."""
    change = np.diff(rows)[:, 0] * ((stage == 0).astype(int) - (stage == stages - 1))
    return int(change.cumsum().max(initial=0))


def _runs(strip: np.ndarray, stage: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Joins the tasks that take one stage on consecutive strips of one level."""
    fresh = (
        (np.diff(strip, prepend=-2) != 1) | (np.diff(stage, prepend=-1) != 0) | (np.diff(level[strip], prepend=-1) != 0)
    )
    first = np.flatnonzero(fresh)
    return np.column_stack([strip[first], strip[first] + np.diff(first, append=len(strip)), stage[first]]).astype(
        np.int32
    )
