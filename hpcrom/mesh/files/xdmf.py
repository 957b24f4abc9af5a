"""Parses XDMF meshes, as meshio and DOLFINx write them.

meshio is not used: it refuses files with several grids, which is how DOLFINx stores its tags.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from hpcrom.errors import InputError, excerpt
from hpcrom.mesh.files.datasets import open_dataset
from hpcrom.mesh.files.raw import ElementBlock, RawMesh, leading_records, split_by_group
from hpcrom.parallel.slices import even_offsets
from hpcrom.study.domain import Indices
from hpcrom.study.text import decode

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
_ABBREVIATIONS = {
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
}
_HIGHER_NODES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
}
_GMSH_TAGS = "gmsh:physical"
"""The attribute in which meshio keeps Gmsh's physical groups, with 0 for none."""


class Share(NamedTuple):
    """The part of a mesh that one rank reads: this one of `size` even slices of each array."""

    rank: int
    size: int


WHOLE = Share(0, 1)


@dataclass(frozen=True)
class _Numbers:
    """The numbers of a <DataItem>, which are read only on demand.

    Attributes:
        kind: NumPy's letter for their type, such as "i" or "f".
        read: a function of (first, end) that returns this stretch of them, as a flat array.
    """

    size: int
    kind: str
    read: Callable[[int, int], Any]

    @classmethod
    def of(cls, array: Any) -> "_Numbers":
        return cls(array.size, array.dtype.kind, lambda first, end: np.array(array[first:end]))

    def rows(self, width: int, share: Share) -> Any:
        """Return one share of the rows of a table that has this many columns."""
        count, rest = divmod(self.size, width)
        if rest:
            raise ValueError("an array is cut short")
        offsets = even_offsets(count, share.size).tolist()
        first, end = offsets[share.rank : share.rank + 2]
        return self.read(first * width, end * width).reshape(-1, width)


def parse_xdmf(data: bytes, folder: Path, share: Share = WHOLE) -> RawMesh:
    """Return one share of the mesh of an XDMF file, whose data files lie in `folder`.

    A damaged file may raise a ValueError.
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
    axes = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")).upper()
    if axes not in ("XY", "XYZ"):
        raise InputError(f"its geometry is of type {excerpt(axes)}, not XY or XYZ")

    coordinates = _values(geometries[0], folder)
    node_count = coordinates.size // len(axes)
    blocks = []
    for number, grid in enumerate(grids):
        blocks += [replace(block, grid=number) for block in _blocks(grid, folder, share)]
    for block in blocks:
        if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < node_count:
            raise InputError("an element uses a node that the file does not define")
    points = coordinates.rows(len(axes), share).astype(np.float64)
    return RawMesh(points, blocks, _HIGHER_NODES, _names(root))


def _xml(text: str) -> Element:
    """Parse XML. Entities are refused, since a few of them can expand to fill the memory."""
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which are not expanded")
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"it is damaged or cut short: {error}") from None


def _values(parent: Element, folder: Path) -> _Numbers:
    """Return the numbers of an element's <DataItem>: its text, an HDF5 dataset or a binary file."""
    item = parent.find("DataItem")
    if item is None or item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError(f"its <{parent.tag}> holds no plain <DataItem>")
    text = (item.text or "").strip()
    storage = item.get("Format", "XML").upper()
    number_type = item.get("NumberType", item.get("DataType"))
    if storage == "XML":
        values = np.array(text.split(), dtype=np.float64)
        whole = number_type != "Float" and parent.tag != "Geometry" and (values % 1 == 0).all()
        return _Numbers.of(values.astype(np.int64) if whole else values)
    if storage == "HDF":
        name, _, dataset = text.rpartition(":")
        path = _data_file(folder, name)
        with _reading(path), open_dataset(path, dataset) as array:
            return _Numbers(array.size, array.dtype.kind, partial(_read_hdf5, path, dataset))
    path = _data_file(folder, text)
    byte_order = ">" if item.get("Endian") == "Big" else "<"
    letter = {"Int": "i", "UInt": "u"}.get(number_type or "", "f")
    dtype = f"{byte_order}{letter}{item.get('Precision', '4')}"
    with _reading(path):
        values = np.memmap(path, dtype, "r", int(item.get("Seek", "0")))
    shape = [int(length) for length in item.get("Dimensions", "-1").split()]
    return _Numbers.of(values.reshape(shape).ravel())


def _data_file(folder: Path, name: str) -> Path:
    """Return the path of the data file that an XDMF file in `folder` refers to by this name."""
    # meshio records the path of a binary file as it was given, not relative to the XDMF file.
    for path in (folder / name, folder / Path(name).name):
        if path.is_file():
            return path
    raise InputError(f"its data file {excerpt(name, 200)} is missing")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn what h5py and NumPy raise on an unfit data file into one error."""
    try:
        yield
    except (OSError, KeyError, TypeError, AttributeError):
        raise InputError(f"its data file {path.name} is damaged, or of another mesh") from None


def _read_hdf5(path: Path, dataset: str, first: int, end: int) -> Any:
    """Return the stretch [first, end) of a flattened dataset, reading only the rows it touches."""
    with _reading(path), open_dataset(path, dataset) as array:
        width = math.prod(array.shape[1:]) or 1
        first_row, skipped = divmod(first, width)
        end_row = (end + width - 1) // width
        return array[first_row:end_row].ravel()[skipped : skipped + end - first]


def _blocks(grid: Element, folder: Path, share: Share) -> list[ElementBlock]:
    """Return one share of the elements of a <Grid>, with a block for each shape and tag."""
    topology = grid.findall("Topology")[0]
    written = topology.get("TopologyType", topology.get("Type", "")).lower()
    stem, underscore, size = written.partition("_")
    kind = _ABBREVIATIONS.get(stem, stem) + underscore + size
    numbers = _values(topology, folder)
    if kind == "mixed":
        # Only a reader from its start can tell its elements apart, so the first rank takes all.
        if share.rank > 0:
            return []
        share = WHOLE
        runs = _mixed(numbers.read(0, numbers.size).astype(np.int64))
        count = sum(len(nodes) for _, nodes in runs)
    elif kind in _ELEMENTS:
        _, shape, width = _ELEMENTS[kind]
        width = int(topology.get("NodesPerElement", width))
        runs = [(shape, numbers.rows(width, share).astype(np.int64))]
        count = numbers.size // width
    else:
        raise InputError(f"its cells ({excerpt(kind)}) are not of a known shape and order 1 or 2")
    if int(topology.get("NumberOfElements", count)) != count:
        raise ValueError("the number of elements is not the one given")

    first_node = int(topology.get("BaseOffset", "0"))
    name, tags = _tags(grid, folder, count)
    if tags is None:
        return [
            ElementBlock(shape, nodes - first_node, run=i) for i, (shape, nodes) in enumerate(runs)
        ]
    untagged = 0 if name == _GMSH_TAGS else None
    ends = np.cumsum([len(nodes) for _, nodes in runs])
    tags_by_run = np.split(tags.rows(1, share)[:, 0].astype(np.int64), ends)
    return [
        replace(block, run=i)
        for i, (shape, nodes) in enumerate(runs)
        for block in split_by_group(shape, nodes - first_node, tags_by_run[i], untagged)
    ]


def _mixed(stream: Indices) -> list[tuple[str, Indices]]:
    """Split a mixed topology into runs of equal elements: their shape, and their nodes."""
    runs = []
    while len(stream):
        if stream[0] not in _CODES:
            raise InputError(f"its cells (type {stream[0]}) are not of a known shape and order")
        shape, width = _CODES[stream[0]]
        # Each element starts with its code. Points and lines then give their number of nodes.
        header = 2 if stream[0] <= _ELEMENTS["polyline"][0] else 1
        records = leading_records(stream, header + width, slice(0, header))
        if header == 2 and records[0, 1] != width:
            raise InputError("it holds a line of several segments")
        runs.append((shape, records[:, header:]))
        stream = stream[records.size :]
    return runs


def _tags(grid: Element, folder: Path, count: int) -> tuple[str, _Numbers | None]:
    """Return the name and values of the one attribute that gives each element an integer."""
    found = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name = attribute.get("Name", "")
        if name == _GMSH_TAGS or not name.startswith("gmsh:"):
            values = _values(attribute, folder)
            if values.kind in "iu" and values.size == count:
                found[name] = values
    if _GMSH_TAGS in found:
        return _GMSH_TAGS, found[_GMSH_TAGS]
    if len(found) > 1:
        raise InputError(f"any of {', '.join(found)} could be its tags; save it with one of them")
    return next(iter(found.items()), ("", None))


def _names(root: Element) -> dict[tuple[int, int], str]:
    """Return the physical names, which meshio keeps as XML within an <Information>."""
    return {
        (int(entry.get("dim", "")), int(entry.text or "")): entry.get("key", "")
        for information in root.iter("Information")
        if "<map " in (information.text or "")
        for entry in _xml(information.text or "").iter("map")
    }
