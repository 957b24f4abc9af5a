"""Writes a solution's fields as a VTK unstructured grid, for ParaView."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from hpcrom._files import write_bytes
from hpcrom.errors import InputError
from hpcrom.report.subcells import split
from hpcrom.rom.answers import Solution, deformed_layouts, reduced_state
from hpcrom.rom.file import Layout
from hpcrom.rom.stability.rates import BranchRates
from hpcrom.study.domain import Array

# VTK's numbers for the linear and the quadratic cell.
_CELL_TYPES = {
    "interval": (3, 21),
    "triangle": (5, 22),
    "quadrilateral": (9, 28),
    "tetrahedron": (10, 24),
    "hexahedron": (12, 29),
}
_NUMBER_TYPES = {"f": ("Float64", "<f8"), "i": ("Int64", "<i8"), "u": ("UInt8", "u1")}
_BLOCK = 2**20
"""Bytes that are compressed together."""
FRAMES = 40
"""Of one period."""


def write_vtk(solution: Solution, path: str | PathLike[str], *, modes: int = 0) -> Path:
    """Write all fields of an answer of `Model.solve`. The name ends in .vtu, or gets that ending.

    Orders 1 and 2 are written as they are. A cell of order p > 2 becomes p - 1 quadratic cells
    along each side, whose nodes hold the values of the full polynomial.

    A steady state may get its leading eigenmodes too, as many as `modes` says. Mode number K adds
    "modeK_FIELD_real" and "modeK_FIELD_imag" for each field, and its rate to the field data.

    An orbit gets NAME_00.vtu, NAME_01.vtu, ... over one period, and NAME.pvd, which lists them with
    their times. That path is then returned.
    """
    path = vtu_path(path)
    layouts = deformed_layouts(solution)
    mode_fields, rates = _eigenmodes(solution, modes)
    if solution.period is None:
        fields = solution.fields()
        for name, (field, values) in mode_fields.items():
            layouts[name] = replace(layouts[field], name=name)
            fields[name] = values
        write_fields(layouts, fields, path, solution.parameters | rates)
        return path
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for frame in range(FRAMES):
        part = path.with_stem(f"{path.stem}_{frame:02}")
        phase = frame / FRAMES
        write_fields(layouts, solution.fields(phase), part, solution.parameters)
        SubElement(collection, "DataSet", timestep=repr(phase * solution.period), file=part.name)
    indent(root)
    write_bytes(path.with_suffix(".pvd"), tostring(root, "utf-8", xml_declaration=True))
    return path.with_suffix(".pvd")


def _eigenmodes(
    solution: Solution, count: int
) -> tuple[dict[str, tuple[str, Array]], dict[str, float]]:
    """By their names in the file: the parts of the leading modes, and those of their rates.

    Each part of a mode comes with the name of the field whose nodes it shares.
    """
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 0:
        raise InputError(f"the number of modes must be a whole number, 0 or more, not {count!r}")
    parts: dict[str, tuple[str, Array]] = {}
    rates: dict[str, float] = {}
    if not count:
        return parts, rates
    known = _leading_rates(solution)
    if count > len(known):
        raise InputError(f"this answer has {len(known)} modes, and {count} were asked for")
    for k in range(count):
        rates[f"mode{k}_rate_real"] = known[k].real
        rates[f"mode{k}_rate_imag"] = known[k].imag
        for field, values in solution.mode(k).items():
            parts[f"mode{k}_{field}_real"] = field, np.real(values)
            parts[f"mode{k}_{field}_imag"] = field, np.imag(values)
    return parts, rates


def _leading_rates(solution: Solution) -> list[complex]:
    """Those of a steady answer's modes, which are computed if the answer was given without them."""
    solution.mode(0)  # It raises the error for an orbit, and for a model that holds no rates.
    source, theta, x = reduced_state(solution)
    data = source._data
    rates = BranchRates(data, data.number(solution.branch))
    points = np.array([list(solution.parameters.values())])
    with np.errstate(all="ignore"):
        pairs, _, _ = rates.in_cluster(solution.cluster, points, theta[None], x[None])
    leading = pairs.rates[0, : rates.count]
    return [complex(rate) for rate in leading[np.isfinite(leading)]]


def vtu_path(path: str | PathLike[str]) -> Path:
    """Checks a path, and gives it the ending .vtu, by which ParaView picks its reader."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'solution.vtu'}")
    if path.suffix.lower() == ".pvd":
        path = path.with_suffix(".vtu")
    if path.suffix[1:2].isalpha() and path.suffix.lower() != ".vtu":
        raise InputError(f"the file is in VTK's XML format; name it {path.with_suffix('.vtu')}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    return path if path.suffix.lower() == ".vtu" else path.with_name(f"{path.name}.vtu")


def write_fields(
    layouts: Mapping[str, Layout],
    fields: Mapping[str, Array],
    path: Path,
    numbers: Mapping[str, float],
) -> None:
    """Writes one .vtu file of nodal values on their layouts, with the `numbers` as field data."""
    if not layouts or not all(layout.cells.size for layout in layouts.values()):
        raise InputError("this model holds no mesh, so it cannot be written for ParaView")
    degree = max(layout.degree for layout in layouts.values())
    order = min(degree, 2)
    mesh = split(layouts, fields, max(degree - 1, 1), order)
    count, width = mesh.cells.shape
    dimension = mesh.points.shape[1]
    root = Element("VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    grid = SubElement(root, "UnstructuredGrid")
    constants = SubElement(grid, "FieldData")
    for name, value in numbers.items():
        _add(constants, name, np.array([value], dtype=float)).set("NumberOfTuples", "1")
    piece = SubElement(grid, "Piece", NumberOfPoints=str(len(mesh.points)))
    piece.set("NumberOfCells", str(count))
    _add(SubElement(piece, "Points"), "Points", _in_space(mesh.points))
    cells = SubElement(piece, "Cells")
    _add(cells, "connectivity", mesh.cells.ravel())
    _add(cells, "offsets", width * np.arange(1, count + 1))
    _add(cells, "types", np.full(count, _CELL_TYPES[mesh.cell][order - 1], dtype=np.uint8))
    data = SubElement(piece, "PointData")
    for name, values in mesh.fields.items():
        vector = values.shape[1:] == (dimension,)
        _add(data, name, _in_space(values) if vector else values)
        if vector or values.ndim == 1:
            data.attrib.setdefault("Vectors" if vector else "Scalars", name)
    indent(root)
    write_bytes(path, tostring(root, "utf-8", xml_declaration=True))


def _in_space(vectors: Array) -> Array:
    """ParaView takes only three components for a vector."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _add(parent: Element, name: str, values: np.ndarray) -> Element:
    """Adds a compressed array. Its header has the number of blocks, the raw sizes of a full one
    and of the last, and the compressed size of each."""
    kind, code = _NUMBER_TYPES[values.dtype.kind]
    element = SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
    if values.ndim == 2:
        element.set("NumberOfComponents", str(values.shape[1]))
    raw = values.astype(code).tobytes()
    blocks = [zlib.compress(raw[i : i + _BLOCK], 1) for i in range(0, len(raw), _BLOCK)]
    last = len(raw) - _BLOCK * (len(blocks) - 1)
    header = np.array([len(blocks), _BLOCK, last, *map(len, blocks)], dtype="<u8").tobytes()
    element.text = (base64.b64encode(header) + base64.b64encode(b"".join(blocks))).decode()
    return element
