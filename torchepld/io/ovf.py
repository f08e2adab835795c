"""OVF, the vector-field format of OOMMF, mumax and Spirit.

Its x runs fastest. As in Spirit, the sites of a cell lie side by side along x, so xnodes = sublattices * size[0].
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
CHECK_VALUES = {4: 1234567.0, 8: 123456789012345.0}  # the first number of binary data, by its size in bytes
BEGIN_DATA = re.compile(rb"(?i)# *begin *: *data +(text|csv|binary +([48]))[ \t]*\r?\n")
END_DATA = re.compile(rb"(?i)# *end *: *data")


def is_ovf(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return re.match(r"(?i)\s*# *oommf", decode(file.read(32), KEY, strict=False)) is not None
    except OSError:
        return False


def _site_order(size: Sequence[int], sublattices: int) -> np.ndarray:
    """(sites,): our number of each of the file's points."""
    sites = np.arange(math.prod(size) * sublattices).reshape(*size, sublattices)
    return sites.transpose(*reversed(range(len(size))), len(size)).ravel()


def _nodes(size: Sequence[int], sublattices: int) -> list[int]:
    return [size[0] * sublattices, *size[1:], 1, 1][:3]


def ovf_bytes(values: np.ndarray, vectors: np.ndarray, size: Sequence[int], description: str) -> bytes:
    """An OVF 2.0 file of the (sites, 3) `values`. The lattice's `vectors` are taken to be in angstrom."""
    sublattices = len(values) // math.prod(size)
    nodes = _nodes(size, sublattices)
    lengths = 1e-10 * np.linalg.norm(vectors, axis=1)
    steps = [lengths[0] / sublattices, *lengths[1:], lengths[0], lengths[0]][:3]
    header: dict[str, object] = {"Title": "spin", "Desc": description, "meshtype": "rectangular", "meshunit": "m"}
    for axis, count, step in zip("xyz", nodes, steps):
        header |= {f"{axis}min": 0, f"{axis}max": f"{count * step:.9e}", f"{axis}base": f"{step / 2:.9e}"}
        header |= {f"{axis}stepsize": f"{step:.9e}", f"{axis}nodes": count}
    header |= {"valuedim": 3, "valuelabels": "spin_x spin_y spin_z", "valueunits": "1 1 1"}
    lines = ["OOMMF OVF 2.0", "Segment count: 1", "Begin: Segment", "Begin: Header"]
    lines += [f"{name}: {value}" for name, value in header.items()]
    lines += ["End: Header", "Begin: Data Binary 8"]
    numbers = np.concatenate([[CHECK_VALUES[8]], values[_site_order(size, sublattices)].ravel()])
    opening = "".join(f"# {line}\n" for line in lines).encode("ascii", "replace")
    return opening + numbers.astype("<f8").tobytes() + b"\n# End: Data Binary 8\n# End: Segment\n"


def read_directions(path: Path, lattice: Lattice) -> np.ndarray:
    """(sites, 3) unit vectors in the lattice's order of sites, from a file of version 1 or 2, text or binary."""
    data = read_bytes(path, KEY)
    if not BEGIN_DATA.search(data):  # a text file may have another encoding, or other line ends
        data = decode(data, KEY, strict=False).encode()
    if not (begin := BEGIN_DATA.search(data)):
        raise InputError(KEY, f"{path} has no line '# Begin: Data'. Give a whole OVF file.")
    header = _header(data[: begin.start()].decode("latin-1"))
    if header.get("meshtype", "rectangular") != "rectangular" or header.get("valuedim", "3") != "3":
        raise InputError(KEY, f"{path} must hold one 3-vector for each point of a rectangular mesh. Save the spins.")
    _require_fit([header.get(f"{axis}nodes", "?") for axis in "xyz"], lattice, path)
    numbers = _numbers(data[begin.end() :], int(begin[2] or 0), 3 * lattice.sites)
    if numbers is None or not np.isfinite(numbers).all():
        raise InputError(KEY, f"the data in {path} are cut short, damaged or not finite. Give a whole OVF file.")
    if BEGIN_DATA.search(data, begin.end()):
        warn(f"{KEY}: {path.name} holds several segments. The first is the initial state.")
    directions = np.empty((lattice.sites, 3))
    directions[_site_order(lattice.size, len(lattice.basis))] = numbers.reshape(-1, 3)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    if empty := int((lengths == 0).sum()):
        raise InputError(KEY, f"{empty} vectors in {path} are zero, and every site needs a direction. Fill them in.")
    return directions / lengths


def _header(text: str) -> dict[str, str]:
    """Names ignore case and spaces, and ## starts a comment."""
    entries = (line.partition("##")[0].lower().partition(":") for line in text.splitlines())
    return {"".join(name.split()).lstrip("#"): value.strip() for name, _, value in entries}


def _require_fit(found: list[str], lattice: Lattice, path: Path) -> None:
    wanted = [str(count) for count in _nodes(lattice.size, len(lattice.basis))]
    if [count.lstrip("0") for count in found] != wanted:
        cell = f", with a cell's {len(lattice.basis)} sites side by side along x" if len(lattice.basis) > 1 else ""
        raise InputError(
            KEY,
            f"{path} has a mesh of {' x '.join(found)} points, and the lattice needs {' x '.join(wanted)}{cell}. "
            "Set lattice.size to fit.",
        )


def _numbers(data: bytes, width: int, count: int) -> np.ndarray | None:
    """The `count` numbers at the start of `data`, which is text if `width` is 0; None if they are not all there."""
    if not width:
        if not (end := END_DATA.search(data)):
            return None
        words = re.sub(rb"#.*", b"", data[: end.start()]).replace(b",", b" ").split()
        try:
            return np.array(words, float) if len(words) == count else None
        except ValueError:
            return None
    length = width * (count + 1)
    if not END_DATA.match(data[length : length + 40].lstrip()):
        return None
    for byte_order in "<>":  # version 1 is big-endian
        numbers = np.frombuffer(data[:length], f"{byte_order}f{width}")
        if numbers[0] == CHECK_VALUES[width]:
            return numbers[1:].astype(float)
    return None
