"""Reads and writes OVF, the vector-field format of OOMMF, mumax and Spirit. The reader ends in one array of directions.

A file has a header of lines "# name: value", and then one vector for each node of a rectangular mesh, as text or as
binary numbers. Its x runs fastest, whereas our last direction does. As in Spirit, the sites of a cell lie side by side
along x, so xnodes = sublattices * size[0].
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..crystal.lattice import Lattice
from ..errors import InputError, warn
from .text import decode, read_bytes

KEY = "initial.file"
METRES_PER_ANGSTROM = 1e-10
# Binary data begin with a fixed number, which shows their byte order. Here it is by the bytes per number.
CHECK_VALUES = {4: 1234567.0, 8: 123456789012345.0}
BEGIN_DATA = re.compile(rb"(?i)# *begin *: *data +(text|csv|binary +(?P<bytes_per_number>[48]))[ \t]*\r?\n")
END_DATA = re.compile(rb"(?i)# *end *: *data")
MAX_END_LINE_BYTES = 40  # after binary data, within which END_DATA and the blanks before it must stand


def is_ovf(path: Path) -> bool:
    """Whether the file begins as OVF does, whatever its name."""
    try:
        with path.open("rb") as file:
            start = decode(file.read(32), KEY, strict=False)
    except OSError:
        return False
    return re.match(r"(?i)\s*# *oommf", start) is not None


def _site_order(size: Sequence[int], sublattices: int) -> np.ndarray:
    """(sites,): our number of each of the file's nodes."""
    sites = np.arange(math.prod(size) * sublattices).reshape(*size, sublattices)
    # Reverse the directions, so that x runs fastest among them, and leave the sublattice last.
    sublattice_axis = len(size)
    return sites.transpose(*reversed(range(len(size))), sublattice_axis).ravel()


def _node_counts(size: Sequence[int], sublattices: int) -> list[int]:
    """The nodes along x, y and z. A direction that the lattice lacks has one."""
    counts = [size[0] * sublattices, *size[1:]]
    return counts + [1] * (3 - len(counts))


def ovf_bytes(values: np.ndarray, vectors: np.ndarray, size: Sequence[int], description: str) -> bytes:
    """An OVF 2.0 file with binary data.

    Args:
        values: (sites, 3), in the lattice's order of sites.
        vectors: (d, components), the lattice's vectors. They are taken to be in angstrom.
        size: The cells along each of them.
        description: One line for the header.
    """
    sublattices = len(values) // math.prod(size)
    header: dict[str, object] = {"Title": "spin", "Desc": description}
    header |= _mesh_entries(vectors, size, sublattices)
    header |= {"valuedim": 3, "valuelabels": "spin_x spin_y spin_z", "valueunits": "1 1 1"}

    lines = ["OOMMF OVF 2.0", "Segment count: 1", "Begin: Segment", "Begin: Header"]
    lines += [f"{name}: {value}" for name, value in header.items()]
    lines += ["End: Header", "Begin: Data Binary 8"]
    opening = "".join(f"# {line}\n" for line in lines).encode("ascii", "replace")

    numbers = np.concatenate([[CHECK_VALUES[8]], values[_site_order(size, sublattices)].ravel()])
    return opening + numbers.astype("<f8").tobytes() + b"\n# End: Data Binary 8\n# End: Segment\n"


def _mesh_entries(vectors: np.ndarray, size: Sequence[int], sublattices: int) -> dict[str, object]:
    """The header's account of the mesh. That is rectangular, so it keeps the vectors' lengths but not their angles."""
    lengths = METRES_PER_ANGSTROM * np.linalg.norm(vectors, axis=1)
    spacings = [lengths[0] / sublattices, *lengths[1:]]
    spacings += [lengths[0]] * (3 - len(spacings))  # a chain or a plane needs a thickness

    entries: dict[str, object] = {"meshtype": "rectangular", "meshunit": "m"}
    for axis, nodes, spacing in zip("xyz", _node_counts(size, sublattices), spacings):
        entries[f"{axis}min"] = 0
        entries[f"{axis}max"] = f"{nodes * spacing:.9e}"
        entries[f"{axis}base"] = f"{spacing / 2:.9e}"  # the first node, in the middle of its box
        entries[f"{axis}stepsize"] = f"{spacing:.9e}"
        entries[f"{axis}nodes"] = nodes
    return entries


def read_directions(path: Path, lattice: Lattice) -> np.ndarray:
    """(sites, 3) unit vectors in the lattice's order of sites, from a file of version 1 or 2, text or binary."""
    data = read_bytes(path, KEY)
    begin = BEGIN_DATA.search(data)
    if not begin:  # a text file may have another encoding, or other line ends
        data = decode(data, KEY, strict=False).encode()
        begin = BEGIN_DATA.search(data)
    if not begin:
        raise InputError(KEY, f"{path} has no line '# Begin: Data'. Give a whole OVF file.")

    header = _parse_header(data[: begin.start()].decode("latin-1"))
    _check_mesh(header, lattice, path)

    count = 3 * lattice.sites
    if begin["bytes_per_number"]:
        numbers = _binary_numbers(data[begin.end() :], count, int(begin["bytes_per_number"]))
    else:
        numbers = _text_numbers(data[begin.end() :], count)
    if numbers is None or not np.isfinite(numbers).all():
        raise InputError(KEY, f"the data in {path} are cut short, damaged or not finite. Give a whole OVF file.")
    if BEGIN_DATA.search(data, begin.end()):
        warn(f"{KEY}: {path.name} holds several segments. The first is the initial state.")

    directions = np.empty((lattice.sites, 3))
    directions[_site_order(lattice.size, len(lattice.basis))] = numbers.reshape(-1, 3)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    zeros = int((lengths == 0).sum())
    if zeros:
        raise InputError(KEY, f"{zeros} vectors in {path} are zero, and every site needs a direction. Fill them in.")
    return directions / lengths


def _parse_header(text: str) -> dict[str, str]:
    """The values by name, in lower case. Spaces in a name do not count, and ## starts a comment."""
    header = {}
    for line in text.splitlines():
        content = line.partition("##")[0].lower()
        name, _, value = content.partition(":")
        name = "".join(name.split()).lstrip("#")
        header[name] = value.strip()
    return header


def _check_mesh(header: dict[str, str], lattice: Lattice, path: Path) -> None:
    """Refuse a file that does not hold one 3-vector for each site of the `lattice`."""
    if header.get("meshtype", "rectangular") != "rectangular" or header.get("valuedim", "3") != "3":
        raise InputError(KEY, f"{path} must hold one 3-vector for each point of a rectangular mesh. Save the spins.")

    # The counts are compared as text, so that the same message serves for one that is missing or no number.
    sublattices = len(lattice.basis)
    stated = [header.get(f"{axis}nodes", "?") for axis in "xyz"]
    needed = [str(count) for count in _node_counts(lattice.size, sublattices)]
    if [count.lstrip("0") for count in stated] != needed:
        cell = f", with a cell's {sublattices} sites side by side along x" if sublattices > 1 else ""
        raise InputError(
            KEY,
            f"{path} has a mesh of {' x '.join(stated)} points, and the lattice needs {' x '.join(needed)}{cell}. "
            "Set lattice.size to fit.",
        )


def _text_numbers(data: bytes, count: int) -> np.ndarray | None:
    """(count,): the numbers that are written at the start of `data`. None unless there are exactly that many."""
    end = END_DATA.search(data)
    if not end:
        return None
    words = re.sub(rb"#.*", b"", data[: end.start()]).replace(b",", b" ").split()
    if len(words) != count:
        return None
    try:
        return np.array(words, float)
    except ValueError:
        return None


def _binary_numbers(data: bytes, count: int, bytes_per_number: int) -> np.ndarray | None:
    """(count,): the numbers that follow the check value at the start of `data`. None unless there are that many."""
    length = bytes_per_number * (count + 1)
    if not END_DATA.match(data[length : length + MAX_END_LINE_BYTES].lstrip()):
        return None
    for byte_order in "<>":  # version 2 is little-endian, and version 1 big-endian
        numbers = np.frombuffer(data[:length], f"{byte_order}f{bytes_per_number}")
        if numbers[0] == CHECK_VALUES[bytes_per_number]:
            return numbers[1:].astype(float)
    return None
