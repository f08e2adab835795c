"""VTK files for ParaView: one point per site."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np


def write_vtu(path: Path, positions: np.ndarray, fields: Mapping[str, np.ndarray]) -> None:
    """`positions` is (sites, 3), and each field (sites,) or (sites, components)."""
    import meshio

    vertices = [("vertex", np.arange(len(positions))[:, None])]
    meshio.Mesh(positions, vertices, point_data=dict(fields)).write(path, file_format="vtu")


def collection_text(times: Mapping[str, float]) -> str:
    """A .pvd file, which makes an animation of the files that `times` names."""
    rows = [f'    <DataSet timestep="{float(time)!r}" file="{name}"/>' for name, time in times.items()]
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "  <Collection>", *rows]
    return "\n".join([*lines, "  </Collection>", "</VTKFile>", ""])
