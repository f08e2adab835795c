"""The order in which a large lattice's strips take their stages.

Stage n of a strip needs stage n - 1 of the strips it touches. If d numbers the strips so that touching ones differ by
at most 1, sorting by d + n respects that, and makes a wavefront that takes several stages on data that is still in
cache. The same holds for bands of d + n along the other directions, which cut a wide front into tiles.
"""

import math
from typing import NamedTuple

import numpy as np

from .layout import L2_BYTES, Layout


class Schedule(NamedTuple):
    depth: int  # stages in one sweep
    tasks: list[np.ndarray]  # per thread, (tasks, 2): a strip and its stage within the sweep
    waits: np.ndarray  # (pairs, 2), sorted: a strip, and one of another thread that it touches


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


def plan(layout: Layout, stages: int, threads: int) -> Schedule:
    grid, strips = layout.strip_grid, math.prod(layout.strip_grid)
    threads = threads if layout.team else 1
    if strips == 1:
        return Schedule(1, [np.zeros((1, 2), np.int32)], np.zeros((0, 2), int))
    place = np.array(np.unravel_index(np.arange(strips), grid))
    main = int(np.argmax(grid))
    owner = place[main] * threads // grid[main]
    # Fronts leave every other border between threads in both directions, so each thread has one.
    starts = {axis: np.zeros(1, int) for axis in range(len(grid))}
    starts[main] = np.unique(-(-np.arange(0, threads, 2) * grid[main] // threads) % grid[main])
    distance = [
        _distances(np.unique(place[axis][layout.contacts], axis=0), grid[axis], starts[axis])[place[axis]]
        for axis in range(len(grid))
    ]
    others = [axis for axis in range(len(grid)) if axis != main and grid[axis] > 1]
    depth = stages * max(1, (8 if others else 16) // stages)
    # A front holds `depth` strips, times the tile's width and its mirror image along each other direction.
    room = L2_BYTES * 0.7 / (layout.rows / strips * layout.row_bytes * depth * (2 if threads == 1 else 1))
    width = max(1, int(room ** (1 / max(1, len(others))) / 2))
    strip, stage = np.indices((strips, depth)).reshape(2, -1)
    tiles = [(distance[axis][strip] + stage) // width for axis in others]
    order = np.lexsort([stage, distance[main][strip] + stage, *tiles])
    tasks = np.column_stack([strip, stage])[order].astype(np.int32)
    foreign = owner[layout.contacts[:, 0]] != owner[layout.contacts[:, 1]]
    return Schedule(depth, [tasks[owner[tasks[:, 0]] == thread] for thread in range(threads)], layout.contacts[foreign])
