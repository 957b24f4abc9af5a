"""Parses Gmsh's formats 2.2 and 4.1, text and binary.

meshio is not used: on format 4.1 it fails where only some entities have a physical group, and
its cell data keep one group per entity.
"""

import re
import warnings
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcrom.errors import InputError, excerpt
from hpcrom.mesh.files.raw import ElementBlock, RawMesh, leading_records, split_by_group
from hpcrom.study.domain import Array, Indices
from hpcrom.study.text import decode

_ROUND_OFF = 1e-7
"""Of the largest coordinate: how far a node may lie from the image of its periodic partner."""
ELEMENTS = {
    15: ("point", 1),
    1: ("interval", 2),
    8: ("interval", 3),
    2: ("triangle", 3),
    9: ("triangle", 6),
    3: ("quadrilateral", 4),
    16: ("quadrilateral", 8),
    10: ("quadrilateral", 9),
    4: ("tetrahedron", 4),
    11: ("tetrahedron", 10),
    5: ("hexahedron", 8),
    17: ("hexahedron", 20),
    12: ("hexahedron", 27),
    6: ("prism", 6),
    18: ("prism", 15),
    13: ("prism", 18),
    7: ("pyramid", 5),
    19: ("pyramid", 13),
    14: ("pyramid", 14),
}
"""For each of Gmsh's element types, the shape and the number of nodes."""
HIGHER_NODES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 30 32 31",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
}
_REFUSED = {
    "PartitionedEntities": "it is partitioned; save it whole, as hpcrom partitions it itself",
    "ParametricNodes": "save it as format 4.1, or without Mesh.SaveParametric",
}
_OPENING = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(r'^\s*(\d+)\s+(\d+)\s+"(.*)"\s*$', re.MULTILINE)
_AFFINE_SIZE = 16
"""Gmsh gives a periodic map as a 4 x 4 matrix."""

_Layout = dict[str, str] | None
"""The NumPy types of "int", "size" and "real" in a binary file, or None for a text file."""


class _Link(NamedTuple):
    """A periodic entity: its `affine` map, which may be empty, and (node, master) as `pairs`."""

    dimension: int
    affine: Array
    pairs: Indices


class _Numbers:
    """Hands out the numbers of a section in turn. Text is read as the type `text_type`."""

    def __init__(self, body: bytes, layout: _Layout, text_type: str = "f8") -> None:
        self.body = body
        self.layout = layout
        self.position = 0
        if layout is None:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # Older NumPy only warns at a stray word.
                self.values = np.fromstring(body.strip(), text_type, sep=" ")

    def take(self, kind: str, count: int) -> Any:
        """Return the next `count` numbers, whose `kind` is "int", "size" or "real"."""
        if count < 0:
            raise ValueError("a count is negative")
        if self.layout is None:
            values = self.values[self.position : self.position + count]
            self.position += count
        else:
            values = np.frombuffer(self.body, self.layout[kind], count, self.position)
            self.position += values.nbytes
        if len(values) < count:
            raise ValueError("a section is cut short")
        return values.astype(np.float64 if kind == "real" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def finish(self) -> None:
        """Check that no numbers are left."""
        rest = self.body[self.position :].strip() if self.layout else self.values[self.position :]
        if len(rest):
            raise ValueError("a section is longer than it says")


def parse_msh(data: bytes) -> RawMesh:
    """Return the mesh of a Gmsh file. A damaged one may raise a ValueError or ArithmeticError."""
    sections = _sections(data)
    for name, cause in _REFUSED.items():
        if name in sections:
            raise InputError(cause)
    version, layout = _format(sections["MeshFormat"])
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"it has no ${name} section; mesh the geometry before saving it")
    listed = _NAME.findall(decode(sections.get("PhysicalNames", b"")))
    names = {(int(dimension), int(number)): name for dimension, number, name in listed if name}
    if version == "4.1":
        numbers, points = _nodes_4(_Numbers(sections["Nodes"], layout))
        groups = _groups_4(_Numbers(sections["Entities"], layout)) if "Entities" in sections else {}
        blocks = _elements_4(_Numbers(sections["Elements"], layout, "i8"), groups)
    else:
        numbers, points = _nodes_2(sections["Nodes"], layout)
        blocks = _elements_2(sections["Elements"], layout)
        if names and blocks and all(block.group is None for block in blocks):
            raise InputError(
                "its physical groups are empty, as format 2.2 drops them under Mesh.SaveAll; "
                "save it without that option, or as format 4.1"
            )
    order = np.argsort(numbers)
    numbers = numbers[order]
    points = points[order]
    links = _links(sections["Periodic"], version, layout) if "Periodic" in sections else []
    periodic = _periodic_motions(links, numbers, points)
    return RawMesh(points, _renumbered(blocks, numbers), HIGHER_NODES, names, periodic)


def _links(body: bytes, version: str, layout: _Layout) -> list[_Link]:
    """Parse $Periodic. A mesh is of use without it, so what cannot be read is passed over."""
    if version != "4.1":
        # Format 2.2 has text here even in a binary file. A map is optional, and follows a word,
        # for which a negative count stands in.
        body = body.replace(b"Affine", b"%d" % -_AFFINE_SIZE)
        layout = None
    links = []
    with suppress(ValueError, IndexError, DeprecationWarning):
        numbers = _Numbers(body, layout)
        for _ in range(numbers.one("size")):
            dimension = int(numbers.take("int", 3)[0])
            count = numbers.one("size")
            affine = np.empty(0)
            if version == "4.1" or count < 0:
                affine = numbers.take("real", abs(count))
                count = numbers.one("size")
            links.append(_Link(dimension, affine, numbers.take("size", 2 * count).reshape(-1, 2)))
    return links


def _periodic_motions(
    links: list[_Link], numbers: Indices, points: Array
) -> list[tuple[int, Array]]:
    """Return the dimension and the motion [R | t] of each periodic entity.

    `numbers` are the rising numbers of the `points`. A motion that the file does not state is
    fitted to the nodes. Mesh.ScalingFactor scales the nodes but not the stated maps, so all their
    shifts t are scaled by the factor that makes the longest of them fit its nodes.
    """
    motions = []
    stated = []
    longest = 0.0
    factor = 1.0
    for dimension, affine, pairs in links:
        saved = pairs[np.isin(pairs, numbers).all(axis=1)]
        images, masters = points[np.searchsorted(numbers, saved.T)]
        if len(affine) == _AFFINE_SIZE:
            motion = affine.reshape(4, 4)[:3].copy()
            motions.append((dimension, motion))
            stated.append(motion)
            length = float(np.linalg.norm(motion[:, 3]))
            if len(saved) and length > longest:
                longest = length
                factor = _shift_factor(motion, images, masters)
        elif len(saved) > 1:
            motions.append((dimension, _rigid_motion(images, masters)))
    for motion in stated:
        motion[:, 3] *= factor
    return motions


def _shift_factor(motion: Array, images: Array, points: Array) -> float:
    """Return |s| in images = R points + s t, by least squares; 1 if that fits, or if no s does."""
    shift = motion[:, 3]
    shifts = images - points @ motion[:, :3].T
    round_off = _ROUND_OFF * np.abs([images, points]).max()
    fitted = float(shifts.mean(axis=0) @ shift / (shift @ shift))
    for factor in (1.0, fitted):
        if np.abs(shifts - factor * shift).max() <= round_off:
            return abs(factor)  # A map may be stated in either direction.
    return 1.0


def _rigid_motion(images: Array, points: Array) -> Array:
    """Return the [R | t] that takes points (n, 3) nearest to their images, by Kabsch's method."""
    image_centre = images.mean(axis=0)
    centre = points.mean(axis=0)
    covariance = (images - image_centre).T @ (points - centre)
    # Points on a line leave the turn about it open. This keeps the z axis where it is.
    covariance[2, 2] += 1e-9 * np.abs(covariance).max()
    left, _, right = np.linalg.svd(covariance)
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    return np.column_stack([rotation, image_centre - rotation @ centre])


def _sections(data: bytes) -> dict[str, bytes]:
    """Return what stands between each $Name and its $EndName."""
    if not _OPENING.match(data):  # It may be text with a byte-order mark, or other line ends.
        with suppress(InputError):
            data = decode(data).encode()
    sections: dict[str, bytes] = {}
    position = 0
    while opening := _OPENING.match(data, position):
        name = opening[1].decode()
        closing = b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise InputError(f"it is cut short, or no Gmsh mesh: ${name} has no $End{name}")
        if name in sections and name in ("Nodes", "Elements"):
            raise InputError(f"it has ${name} twice; save a single mesh")
        sections[name] = data[opening.end() : end]
        position = end + len(closing)
    if "MeshFormat" not in sections:
        raise InputError("it is neither a Gmsh mesh (.msh, format 2.2 or 4.1) nor XDMF")
    if data[position:].strip(b" \t\r\n\x1a"):
        raise ValueError("there is text outside the sections")
    return sections


def _format(body: bytes) -> tuple[str, _Layout]:
    """Parse $MeshFormat. In a binary file the integer 1 follows, to show the byte order."""
    line, _, rest = body.partition(b"\n")
    version, binary, size = line.decode().split()
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"it has Gmsh format {excerpt(version)}; save it as 4.1 or 2.2")
    if binary == "0":
        return version, None
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(rest[:4])
    if order is None or size not in ("4", "8"):
        raise ValueError("the binary layout is unknown")
    return version, {"int": f"{order}i4", "size": f"{order}i{size}", "real": f"{order}f8"}


def _element(code: int) -> tuple[str, int]:
    """Return the shape and the number of nodes of one of Gmsh's element types."""
    if code not in ELEMENTS:
        raise InputError(f"its elements (Gmsh type {code}) are not of order 1 or 2")
    return ELEMENTS[code]


def _nodes_2(body: bytes, layout: _Layout) -> tuple[Indices, Array]:
    """Parse $Nodes of format 2.2 into the numbers of the nodes and their points, (n, 3)."""
    count, _, body = body.partition(b"\n")
    if layout is None:
        rows = _Numbers(body, None).values.reshape(int(count), 4)
        return rows[:, 0].astype(np.int64), rows[:, 1:]
    record = np.dtype([("number", layout["int"]), ("point", layout["real"], 3)])
    records = np.frombuffer(body, record, int(count))
    return records["number"].astype(np.int64), records["point"].astype(np.float64)


def _elements_2(body: bytes, layout: _Layout) -> list[ElementBlock]:
    """Parse $Elements of format 2.2, in which the first tag of an element is its physical group.

    In text, a record is (number, type, count of tags, tags, nodes). In binary, it is (type, count
    of elements, count of tags), followed by (number, tags, nodes) for each of those elements.
    """
    count, _, body = body.partition(b"\n")
    numbers = _Numbers(body, layout, "i8")
    stream = numbers.values if layout is None else numbers.take("int", len(body) // 4)
    by_type: dict[int, list[Indices]] = defaultdict(list)
    left = int(count)
    while len(stream):
        if layout is None:
            _, code, tags = stream[:3].tolist()
            repeats = 1
            header = slice(1, 3)
        else:
            code, repeats, tags = stream[:3].tolist()
            header = slice(0, 3)
        if tags < 0 or repeats < 0:
            raise ValueError("a count is negative")
        width = tags + _element(code)[1]
        stored_width = width if layout is None else 1 + width
        records = leading_records(stream, 3 + repeats * stored_width, header)
        stream = stream[records.size :]
        rows = records[:, 3:].reshape(-1, stored_width)[:, -width:]
        groups = np.abs(rows[:, 0]) if tags else np.zeros(len(rows), np.int64)
        by_type[code].append(np.column_stack([groups, rows[:, tags:]]))
        left -= len(rows)
    if left:
        raise ValueError("the number of elements is not the one given")
    blocks = []
    for code, parts in by_type.items():
        rows = np.concatenate(parts)
        blocks += split_by_group(ELEMENTS[code][0], rows[:, 1:], rows[:, 0], untagged=0)
    return blocks


def _groups_4(numbers: _Numbers) -> dict[tuple[int, int], list[int]]:
    """Parse $Entities into the physical groups of each entity, by its dimension and number."""
    groups = {}
    for dimension, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            entity = numbers.one("int")
            numbers.take("real", 6 if dimension else 3)  # Its bounding box, or its point.
            # A sign only gives the orientation of the entity in its group.
            groups[dimension, entity] = np.abs(numbers.take("int", numbers.one("size"))).tolist()
            if dimension:
                numbers.take("int", numbers.one("size"))  # The entities that bound it.
    numbers.finish()
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[Indices, Array]:
    """Parse $Nodes of format 4.1 into the numbers of the nodes and their points, (n, 3)."""
    tags = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    entities = numbers.take("size", 4)[0]
    for _ in range(entities):
        dimension, _, parametric = numbers.take("int", 3).tolist()
        count = numbers.one("size")
        width = 3 + dimension if parametric else 3
        tags.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], list[int]]) -> list[ElementBlock]:
    """Parse $Elements of format 4.1 into a block for each entity and each of its `groups`."""
    blocks = []
    entities = numbers.take("size", 4)[0]
    for _ in range(entities):
        dimension, entity, code = numbers.take("int", 3).tolist()
        shape, width = _element(code)
        count = numbers.one("size")
        nodes = numbers.take("size", count * (1 + width)).reshape(-1, 1 + width)[:, 1:]
        tagged = [
            ElementBlock(shape, nodes, group) for group in groups.get((dimension, entity), [])
        ]
        blocks += tagged or [ElementBlock(shape, nodes)]
    numbers.finish()
    return blocks


def _renumbered(blocks: list[ElementBlock], numbers: Indices) -> list[ElementBlock]:
    """Return blocks that refer to positions among the sorted node numbers, which may have gaps."""
    repeated = numbers[1:][np.diff(numbers) == 0]
    if len(repeated):
        raise InputError(f"it defines node {repeated[0]} twice")
    padded = np.append(numbers, np.iinfo(np.int64).min)  # For a node above all that are defined.
    result = []
    for run, block in enumerate(blocks):
        rows = np.searchsorted(numbers, block.nodes).astype(np.int64)
        missing = block.nodes[padded[rows] != block.nodes]
        if len(missing):
            raise InputError(f"an element uses node {missing[0]}, which the file does not define")
        result.append(replace(block, nodes=rows, run=run))
    return result
