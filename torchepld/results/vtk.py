"""VTK files for ParaView: one point per site."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np


def write_vtu(path: Path, positions: np.ndarray, fields: Mapping[str, np.ndarray]) -> None:
    """An unstructured grid. `positions` is (sites, 3), and each field (sites,) or (sites, components)."""
    import meshio

    # ParaView draws cells and not bare points, so each point is also a cell of the kind "vertex".
    vertices = np.arange(len(positions))[:, None]
    mesh = meshio.Mesh(positions, [("vertex", vertices)], point_data=dict(fields))
    mesh.write(path, file_format="vtu")


def collection_text(times: Mapping[str, float]) -> str:
    """A .pvd file, which makes an animation of some .vtu files. `times` has the time of each, by its name."""
    frames = [f'    <DataSet timestep="{float(time)!r}" file="{name}"/>' for name, time in times.items()]
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="Collection" version="0.1">',
        "  <Collection>",
        *frames,
        "  </Collection>",
        "</VTKFile>",
    ]
    return "\n".join(lines) + "\n"
