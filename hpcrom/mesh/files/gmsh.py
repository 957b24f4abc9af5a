"""Parses Gmsh's formats 2.2 and 4.1, text and binary.

meshio is not used: on format 4.1 it fails where only some entities have a physical group, and
its cell data keep one group per entity.
"""

import re
import warnings
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hpcrom.errors import InputError, excerpt
from hpcrom.mesh.files.raw import Block, RawMesh, leading_records, split_by_group
from hpcrom.study.domain import Array, Indices
from hpcrom.study.text import decode

_ROUND_OFF = 1e-7
"""Of the largest coordinate: how far a node may lie from the image of its periodic partner."""
ELEMENTS = {
    15: ("point", 1),
    **{1: ("interval", 2), 8: ("interval", 3), 2: ("triangle", 3), 9: ("triangle", 6)},
    **{3: ("quadrilateral", 4), 16: ("quadrilateral", 8), 10: ("quadrilateral", 9)},
    **{4: ("tetrahedron", 4), 11: ("tetrahedron", 10)},
    **{5: ("hexahedron", 8), 17: ("hexahedron", 20), 12: ("hexahedron", 27)},
    **{6: ("prism", 6), 18: ("prism", 15), 13: ("prism", 18)},
    **{7: ("pyramid", 5), 19: ("pyramid", 13), 14: ("pyramid", 14)},
}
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


class _Numbers:
    """Hands out the numbers of a section in turn. `layout` is None for a text file."""

    def __init__(self, body: bytes, layout: dict[str, str] | None, text_type: str = "f8") -> None:
        self.body, self.layout, self.position = body, layout, 0
        if layout is None:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # Older NumPy only warns at a stray word.
                self.values = np.fromstring(body.strip(), text_type, sep=" ")

    def take(self, kind: str, count: int) -> Any:
        """The next `count` numbers, whose `kind` is "int", "size" or "real"."""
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
        rest = self.body[self.position :].strip() if self.layout else self.values[self.position :]
        if len(rest):
            raise ValueError("a section is longer than it says")


def parse_msh(data: bytes) -> RawMesh:
    """Raises ValueError or ArithmeticError where the file is damaged."""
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
    numbers, points = numbers[order], points[order]
    periodic = _periodic_motions(_links(sections.get("Periodic"), version, layout), numbers, points)
    return RawMesh(points, _renumbered(blocks, numbers), HIGHER_NODES, names, periodic)


def _links(
    body: bytes | None, version: str, layout: dict[str, str] | None
) -> list[tuple[int, Array, Indices]]:
    """Of each periodic entity: its dimension, any affine map, and its nodes with their masters.

    A mesh is of use without them, so those that cannot be read are passed over.
    """
    links: list[tuple[int, Array, Indices]] = []
    with suppress(ValueError, IndexError, DeprecationWarning):
        # Format 2.2 has them as text even in a binary file, and a word before the map.
        text = (body or b"0") if version == "4.1" else (body or b"0").replace(b"Affine", b"-16")
        numbers = _Numbers(text, layout if version == "4.1" else None)
        for _ in range(numbers.one("size")):
            dimension, count = int(numbers.take("int", 3)[0]), numbers.one("size")
            affine = np.empty(0)
            if version == "4.1" or count < 0:
                affine, count = numbers.take("real", abs(count)), numbers.one("size")
            links.append((dimension, affine, numbers.take("size", 2 * count).reshape(-1, 2)))
    return links


def _periodic_motions(
    links: list[tuple[int, Array, Indices]], numbers: Indices, points: Array
) -> list[tuple[int, Array]]:
    """Of each periodic entity: its dimension, and [R | t]. `numbers` are those of the points.

    Mesh.ScalingFactor scales the nodes but not the maps. So the shifts t of all maps are scaled by
    the factor that makes the longest of them fit its nodes.
    """
    motions, maps = [], []
    longest, factor = 0.0, 1.0
    for dimension, affine, pairs in links:
        saved = pairs[np.isin(pairs, numbers).all(axis=1)]
        images, masters = points[np.searchsorted(numbers, saved.T)]
        if len(affine) == 16:
            motion = affine.reshape(4, 4)[:3].copy()
            motions.append((dimension, motion))
            maps.append(motion)
            if len(saved) and (length := float(np.linalg.norm(motion[:, 3]))) > longest:
                longest, factor = length, _shift_factor(motion, images, masters)
        elif len(saved) > 1:
            motions.append((dimension, _rigid_motion(images, masters)))
    for motion in maps:
        motion[:, 3] *= factor
    return motions


def _shift_factor(motion: Array, images: Array, points: Array) -> float:
    """|s| in images = R points + s t, by least squares; 1 if that fits, or if no s does."""
    shift = motion[:, 3]
    shifts = images - points @ motion[:, :3].T
    round_off = _ROUND_OFF * np.abs([images, points]).max()
    for factor in (1.0, float(shifts.mean(axis=0) @ shift / (shift @ shift))):
        if np.abs(shifts - factor * shift).max() <= round_off:
            return abs(factor)  # A map may be stated in either direction.
    return 1.0


def _rigid_motion(images: Array, points: Array) -> Array:
    """[R | t] that takes the points nearest to their images, by Kabsch's method."""
    middle, centre = images.mean(axis=0), points.mean(axis=0)
    covariance = (images - middle).T @ (points - centre)
    # Points on a line leave the turn about it open. This keeps the z axis where it is.
    covariance[2, 2] += 1e-9 * np.abs(covariance).max()
    left, _, right = np.linalg.svd(covariance)
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    return np.column_stack([rotation, middle - rotation @ centre])


def _sections(data: bytes) -> dict[str, bytes]:
    if not _OPENING.match(data):  # It may be text with a byte-order mark, or other line ends.
        with suppress(InputError):
            data = decode(data).encode()
    sections: dict[str, bytes] = {}
    position = 0
    while opening := _OPENING.match(data, position):
        name, closing = opening[1].decode(), b"$End" + opening[1]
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


def _format(body: bytes) -> tuple[str, dict[str, str] | None]:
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
    if code not in ELEMENTS:
        raise InputError(f"its elements (Gmsh type {code}) are not of order 1 or 2")
    return ELEMENTS[code]


def _nodes_2(body: bytes, layout: dict[str, str] | None) -> tuple[Indices, Array]:
    count, _, body = body.partition(b"\n")
    if layout is None:
        rows = _Numbers(body, None).values.reshape(int(count), 4)
        return rows[:, 0].astype(np.int64), rows[:, 1:]
    record = np.dtype([("number", layout["int"]), ("point", layout["real"], 3)])
    records = np.frombuffer(body, record, int(count))
    return records["number"].astype(np.int64), records["point"].astype(np.float64)


def _elements_2(body: bytes, layout: dict[str, str] | None) -> list[Block]:
    count, _, body = body.partition(b"\n")
    numbers = _Numbers(body, layout, "i8")
    stream = numbers.values if layout is None else numbers.take("int", len(body) // 4)
    found: dict[int, list[Indices]] = defaultdict(list)
    left = int(count)
    while len(stream):
        if layout is None:
            _, code, tags = stream[:3].tolist()
            repeats, header = 1, slice(1, 3)
        else:
            code, repeats, tags = stream[:3].tolist()
            header = slice(0, 3)
        if tags < 0 or repeats < 0:
            raise ValueError("a count is negative")
        width = tags + _element(code)[1]
        numbered = width + (layout is not None)
        records = leading_records(stream, 3 + repeats * numbered, header)
        stream = stream[records.size :]
        rows = records[:, 3:].reshape(-1, numbered)[:, -width:]
        groups = np.abs(rows[:, 0]) if tags else np.zeros(len(rows), np.int64)
        found[code].append(np.column_stack([groups, rows[:, tags:]]))
        left -= len(rows)
    if left:
        raise ValueError("the number of elements is not the one given")
    blocks = []
    for code, parts in found.items():
        rows = np.concatenate(parts)
        blocks += split_by_group(ELEMENTS[code][0], rows[:, 1:], rows[:, 0], untagged=0)
    return blocks


def _groups_4(numbers: _Numbers) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and number."""
    groups = {}
    for dimension, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            entity = numbers.one("int")
            numbers.take("real", 6 if dimension else 3)
            # A sign only gives the orientation of the entity in its group.
            groups[dimension, entity] = np.abs(numbers.take("int", numbers.one("size"))).tolist()
            if dimension:
                numbers.take("int", numbers.one("size"))
    numbers.finish()
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[Indices, Array]:
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, parametric = numbers.take("int", 3).tolist()
        count, width = numbers.one("size"), 3 + dimension * bool(parametric)
        tags.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], list[int]]) -> list[Block]:
    blocks = []
    for _ in range(numbers.take("size", 4)[0]):
        dimension, entity, code = numbers.take("int", 3).tolist()
        shape, width = _element(code)
        nodes = numbers.take("size", numbers.one("size") * (1 + width)).reshape(-1, 1 + width)
        tagged = [Block(shape, nodes[:, 1:], g) for g in groups.get((dimension, entity), [])]
        blocks += tagged or [Block(shape, nodes[:, 1:])]
    numbers.finish()
    return blocks


def _renumbered(blocks: list[Block], numbers: Indices) -> list[Block]:
    """Blocks that refer to positions in the sorted node numbers, which may have gaps."""
    for twice in numbers[1:][np.diff(numbers) == 0][:1]:
        raise InputError(f"it defines node {twice} twice")
    padded = np.append(numbers, np.iinfo(np.int64).min)
    result = []
    for run, block in enumerate(blocks):
        rows = np.searchsorted(numbers, block.nodes).astype(np.int64)
        for missing in block.nodes[padded[rows] != block.nodes][:1]:
            raise InputError(f"an element uses node {missing}, which the file does not define")
        result.append(replace(block, nodes=rows, run=run))
    return result
