"""Parses XDMF meshes, as meshio and DOLFINx write them.

meshio is not used: it refuses files with several grids, which is how DOLFINx stores its tags.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from hpcrom.errors import InputError
from hpcrom.mesh.files.raw import Block, RawMesh, leading_records, split_by_group
from hpcrom.parallel.slices import even_offsets
from hpcrom.study.domain import Indices
from hpcrom.study.text import decode, excerpt

# Each kind of element with its code in a mixed topology, its shape and its number of nodes.
_ELEMENTS = {
    "polyvertex": (1, "point", 1),
    "polyline": (2, "interval", 2),
    "triangle": (4, "triangle", 3),
    "quadrilateral": (5, "quadrilateral", 4),
    "tetrahedron": (6, "tetrahedron", 4),
    "pyramid": (7, "pyramid", 5),
    "wedge": (8, "prism", 6),
    "hexahedron": (9, "hexahedron", 8),
    "edge_3": (34, "interval", 3),
    "quadrilateral_9": (35, "quadrilateral", 9),
    "triangle_6": (36, "triangle", 6),
    "quadrilateral_8": (37, "quadrilateral", 8),
    "tetrahedron_10": (38, "tetrahedron", 10),
    "hexahedron_20": (48, "hexahedron", 20),
    "hexahedron_27": (50, "hexahedron", 27),
}
_CODES = {code: (shape, width) for code, shape, width in _ELEMENTS.values()}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_HIGHER_NODES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
}


@dataclass(frozen=True)
class _Numbers:
    """Those of a <DataItem>. `read(a, b)` gives the stretch from a up to b, as a flat array."""

    size: int
    kind: str
    read: Callable[[int, int], Any]

    @classmethod
    def of(cls, array: Any) -> "_Numbers":
        return cls(array.size, array.dtype.kind, lambda a, b: np.array(array[a:b]))

    def rows(self, width: int, part: tuple[int, int]) -> Any:
        """The even slice number part[0] of part[1]."""
        count, rest = divmod(self.size, width)
        if rest:
            raise ValueError("an array is cut short")
        first, end = even_offsets(count, part[1])[part[0] : part[0] + 2].tolist()
        return self.read(first * width, end * width).reshape(-1, width)


def parse_xdmf(data: bytes, folder: Path, part: tuple[int, int] = (0, 1)) -> RawMesh:
    """The slice number part[0] of part[1]. Its data files lie in `folder`.

    Raises ValueError where the file is damaged.
    """
    root = _xml(decode(data))
    if root.tag != "Xdmf":
        raise InputError(f"it is XML of the kind <{excerpt(root.tag)}>, not XDMF")
    grids = root.findall("Domain/Grid[Topology]") or root.findall(".//Grid[Topology]")[:1]
    geometries = [found for grid in grids for found in grid.findall("Geometry")]
    if not geometries:
        raise InputError("it holds no grid with a topology and a geometry")
    if len({"".join(geometry.itertext()).strip() for geometry in geometries}) > 1:
        raise InputError("it holds several meshes; save the one that you mean on its own")
    kind = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ"):
        raise InputError(f"its geometry is of type {excerpt(kind)}, not XY or XYZ")
    numbers = _values(geometries[0], folder)
    blocks = [replace(b, grid=i) for i, g in enumerate(grids) for b in _blocks(g, folder, part)]
    for nodes in (block.nodes for block in blocks if block.nodes.size):
        if not 0 <= nodes.min() <= nodes.max() < numbers.size // len(kind):
            raise InputError("an element uses a node that the file does not define")
    points = numbers.rows(len(kind), part).astype(np.float64)
    return RawMesh(points, blocks, _HIGHER_NODES, _names(root))


def _xml(text: str) -> Element:
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which are not expanded")
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"it is damaged or cut short: {error}") from None


def _values(parent: Element, folder: Path) -> _Numbers:
    item = parent.find("DataItem")
    if item is None or item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError(f"its <{parent.tag}> holds no plain <DataItem>")
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    number = item.get("NumberType", item.get("DataType"))
    if storage == "XML":
        values = np.array(text.split(), dtype=np.float64)
        whole = number != "Float" and parent.tag != "Geometry" and (values % 1 == 0).all()
        return _Numbers.of(values.astype(np.int64) if whole else values)
    name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
    path = folder / name
    if not path.is_file():
        # meshio records the path of a binary file as it was given, not relative to this file.
        path = folder / path.name
    if not path.is_file():
        raise InputError(f"its data file {excerpt(name, 200)} is missing")
    if storage == "HDF":
        with _hdf5(path, dataset) as array:
            return _Numbers(array.size, array.dtype.kind, partial(_read_hdf5, path, dataset))
    order = ">" if item.get("Endian") == "Big" else "<"
    letter = {"Int": "i", "UInt": "u"}.get(number or "", "f")
    with _reading(path):
        dtype = f"{order}{letter}{item.get('Precision', '4')}"
        values = np.memmap(path, dtype, "r", int(item.get("Seek", "0")))
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    return _Numbers.of(values.reshape(shape).ravel())


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, TypeError, AttributeError):
        raise InputError(f"its data file {path.name} is damaged, or of another mesh") from None


@contextmanager
def _hdf5(path: Path, dataset: str) -> Iterator[Any]:
    """Without a lock, which some file systems lack and another process may hold."""
    with _reading(path), ExitStack() as stack:
        # If this process has the file open, HDF5 shares that handle, under its own setting alone.
        for locking in (False, "best-effort", True):
            with suppress(OSError):
                file = h5py.File(path, "r", locking=locking)
                break
        else:
            # HDF5_USE_FILE_LOCKING overrules that argument, but HDF5 cannot lock a Python file.
            file = h5py.File(stack.enter_context(path.open("rb")), "r")
        yield stack.enter_context(file)[dataset]


def _read_hdf5(path: Path, dataset: str, first: int, end: int) -> Any:
    with _hdf5(path, dataset) as array:
        width = math.prod(array.shape[1:]) or 1
        return array[first // width : -(-end // width)].ravel()[first % width :][: end - first]


def _blocks(grid: Element, folder: Path, part: tuple[int, int]) -> list[Block]:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    short, bar, size = kind.partition("_")
    kind = _SHORT.get(short, short) + bar + size
    numbers, base = _values(topology, folder), int(topology.get("BaseOffset", "0"))
    if kind == "mixed":  # Only a reader from its start can tell its elements apart.
        if part[0]:
            return []
        runs, part = _mixed(numbers.read(0, numbers.size).astype(np.int64)), (0, 1)
        count = sum(len(nodes) for _, nodes in runs)
    elif kind in _ELEMENTS:
        _, shape, width = _ELEMENTS[kind]
        width = int(topology.get("NodesPerElement", width))
        runs, count = [(shape, numbers.rows(width, part).astype(np.int64))], numbers.size // width
    else:
        raise InputError(f"its cells ({excerpt(kind)}) are not of a known shape and order 1 or 2")
    if int(topology.get("NumberOfElements", count)) != count:
        raise ValueError("the number of elements is not the one given")
    name, tags = _tags(grid, folder, count)
    if tags is None:
        return [Block(shape, nodes - base, run=i) for i, (shape, nodes) in enumerate(runs)]
    untagged, ends = 0 if name == "gmsh:physical" else None, np.cumsum([len(n) for _, n in runs])
    labels = np.split(tags.rows(1, part)[:, 0].astype(np.int64), ends)
    return [
        replace(block, run=i)
        for i, (shape, nodes) in enumerate(runs)
        for block in split_by_group(shape, nodes - base, labels[i], untagged)
    ]


def _mixed(stream: Indices) -> list[tuple[str, Indices]]:
    runs = []
    while len(stream):
        if stream[0] not in _CODES:
            raise InputError(f"its cells (type {stream[0]}) are not of a known shape and order")
        shape, width = _CODES[stream[0]]
        header = 2 if stream[0] <= 2 else 1  # Points and lines also give their number of nodes.
        records = leading_records(stream, header + width, slice(0, header))
        if header == 2 and records[0, 1] != width:
            raise InputError("it holds a line of several segments")
        runs.append((shape, records[:, header:]))
        stream = stream[records.size :]
    return runs


def _tags(grid: Element, folder: Path, count: int) -> tuple[str, _Numbers | None]:
    """The name and values of the one attribute that gives each element an integer."""
    found = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name = attribute.get("Name", "")
        if name == "gmsh:physical" or not name.startswith("gmsh:"):
            values = _values(attribute, folder)
            if values.kind in "iu" and values.size == count:
                found[name] = values
    if "gmsh:physical" in found:
        return "gmsh:physical", found["gmsh:physical"]
    if len(found) > 1:
        raise InputError(f"any of {', '.join(found)} could be its tags; save it with one of them")
    return next(iter(found.items()), ("", None))


def _names(root: Element) -> dict[tuple[int, int], str]:
    """Physical names, which meshio keeps as XML within an <Information>."""
    return {
        (int(entry.get("dim", "")), int(entry.text or "")): entry.get("key", "")
        for information in root.iter("Information")
        if "<map " in (information.text or "")
        for entry in _xml(information.text or "").iter("map")
    }
