"""XDMF's grids, as FEniCS, DOLFINx and meshio write them. VTK has no reader for its version 3."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from romkit.domain.vtk_mesh import VtkMesh, gathered
from romkit.errors import InputError
from romkit.inputs.arrays import Indices
from romkit.io.files import named_by, reading
from romkit.io.text import read_text
from romkit.io.vtk_grids import require_sound

SUFFIXES = (".xdmf", ".xmf")

# Each kind of cell: its names, its number in a mixed topology, its VTK type, and its points.
_CELLS = [
    ("polyvertex", 1, 1, 1),
    ("polyline", 2, 3, 2),
    ("polygon", 3, 7, 0),
    ("triangle", 4, 5, 3),
    ("quadrilateral", 5, 9, 4),
    ("tetrahedron", 6, 10, 4),
    ("pyramid", 7, 14, 5),
    ("wedge", 8, 13, 6),
    ("hexahedron", 9, 12, 8),
    ("edge_3", 34, 21, 3),
    ("quadrilateral_9 quad_9", 35, 28, 9),
    ("triangle_6 tri_6", 36, 22, 6),
    ("quadrilateral_8 quad_8", 37, 23, 8),
    ("tetrahedron_10 tet_10", 38, 24, 10),
    ("pyramid_13", 39, 27, 13),
    ("wedge_15", 40, 26, 15),
    ("wedge_18", 41, 32, 18),
    ("hexahedron_20 hex_20", 48, 25, 20),
    ("hexahedron_24 hex_24", 49, 33, 24),
    ("hexahedron_27 hex_27", 50, 29, 27),
]
_BY_NAME = {name: (kind, size) for names, _, kind, size in _CELLS for name in names.split()}
_BY_NUMBER = {number: (kind, size) for _, number, kind, size in _CELLS}
_COUNTED = (1, 2, 3)  # in a mixed topology, these are followed by their number of points
_LINE, _POLYLINE = 3, 4  # VTK's types
_NUMBERS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


class XdmfFile:
    """The XML of a file. Its heavy data is read when it is asked for, and `stack` closes it."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path = path
        self._stack = stack
        self._heavy: dict[Path, Any] = {}
        self._latest: tuple[Any, VtkMesh] | None = None
        with reading(path, "XDMF"):
            # The prefix of `include` varies, and some writers do not declare it.
            text = re.sub(r"(</?)\w+:", r"\1", (read_text(path) or "").lstrip())
            self.top = Element("top")
            self.top.append(fromstring(text))

    def grids(self) -> Iterator[tuple[Element, float | None]]:
        """Each single grid, with its instant if it is in a series."""
        for domain in self.top.iterfind("Xdmf/Domain"):
            yield from self._grids_in(domain, None)

    def children(self, element: Element, tag: str) -> list[Element]:
        """An element's children with this tag, its own or included from elsewhere in the file."""
        found = []
        for child in element:
            included = self._included(child) if child.tag == "include" else [child]
            found += [each for each in included if each.tag == tag]
        return found

    def mesh(self, grid: Element) -> VtkMesh:
        """A grid's points and cells."""
        with reading(self.path, "XDMF"):
            parts = [self._target(self.children(grid, tag)[0]) for tag in ("Topology", "Geometry")]
            if self._latest is None or self._latest[0] != parts:
                self._latest = parts, self._mesh(*parts)
                require_sound(self._latest[1], self.path)
        return self._latest[1]

    def arrays(self, element: Element) -> list[Any]:
        """The arrays of an element's data items."""
        with reading(self.path, "XDMF"):
            return [self._array(self._target(each)) for each in self.children(element, "DataItem")]

    def unread(self, what: str) -> InputError:
        return InputError(
            f"{self.path} is XDMF with {what}, which romkit does not read. Open it in ParaView, "
            "and save it as .vtu or .pvd."
        )

    def _grids_in(
        self, parent: Element, time: float | None
    ) -> Iterator[tuple[Element, float | None]]:
        is_series = parent.get("CollectionType", "").lower() == "temporal"
        grids = self.children(parent, "Grid")
        if parent.tag == "Grid" and not is_series and len(grids) > 1:
            raise self.unread("a mesh in several pieces")
        listed = [each for given in parent.findall("Time") for each in self.arrays(given)]
        for index, grid in enumerate(grids):
            with reading(self.path, "XDMF"):
                if (given := grid.find("Time[@Value]")) is not None:
                    time = float(given.attrib["Value"])
                elif is_series:
                    time = float(self._listed_time(parent, listed, index))
            if self.children(grid, "Grid"):
                yield from self._grids_in(grid, time)
            elif self.children(grid, "Topology"):
                yield grid, time
            if parent.tag == "Domain":
                time = None

    def _listed_time(self, series: Element, listed: list[Any], index: int) -> Any:
        if not listed:
            return index
        if series.find("Time[@TimeType='HyperSlab']") is not None:
            return listed[0].flat[0] + index * listed[0].flat[1]
        return listed[0].flat[index]

    def _included(self, include: Element) -> list[Element]:
        pointer = re.fullmatch(r"xpointer\((.*)\)", include.get("xpointer", "").strip(), re.DOTALL)
        if pointer is None or include.get("href", "") not in ("", self.path.name):
            raise self.unread("parts that are included from other files")
        # ElementTree lacks XPath's `*[self::A or self::B]`.
        route, _, alternatives = pointer[1].partition("[self::")
        tags = re.findall(r"(?:^|self::)(\w+)", alternatives)
        return [each for each in self._find(route) if not tags or each.tag in tags]

    def _target(self, element: Element) -> Element:
        if (reference := element.get("Reference")) is None:
            return element
        return self._find((element.text or "") if reference == "XML" else reference)[0]

    def _find(self, route: str) -> list[Element]:
        with reading(self.path, "XDMF"):
            if not (found := self.top.findall(f".{route.strip()}")):
                raise ValueError(f"nothing is at {route.strip()}")
        return found

    def _array(self, item: Element) -> Any:
        if item.get("ItemType", "Uniform") != "Uniform":
            raise self.unread(f"data of the kind {item.get('ItemType')}")
        shape = tuple(map(int, item.get("Dimensions", "-1").split()))
        kind = _NUMBERS[(item.get("NumberType") or item.get("DataType") or "float").lower()]
        form = item.get("Format", "XML").upper()
        text = (item.text or "").strip()
        if form == "XML":
            array = np.array(text.split(), dtype=float if kind == "f" else np.intp)
        elif form == "BINARY":
            order = ">" if item.get("Endian", "").lower() == "big" else "<"
            dtype = f"{order}{kind}{item.get('Precision', '4')}"
            array = np.fromfile(
                named_by(self.path, text), dtype, prod(shape), offset=int(item.get("Seek", 0))
            )
        else:
            name, _, inside = text.rpartition(":")
            file = named_by(self.path, name)
            with reading(file, "HDF5"):
                array = self._opened(file)[inside][...]
        if -1 not in shape and array.size != prod(shape):
            raise InputError(
                f"{self.path} declares {prod(shape):,} values for {text[:60]!r}, but there are "
                f"{array.size:,}: it is damaged, or its heavy data is another file's."
            )
        return array.reshape(shape)

    def _opened(self, file: Path) -> Any:
        import h5py

        if file not in self._heavy:
            for other in self._heavy.values():  # a long series may have a file for each step
                other.close()
            self._heavy = {file: self._stack.enter_context(h5py.File(file, "r"))}
        return self._heavy[file]

    def _mesh(self, topology: Element, geometry: Element) -> VtkMesh:
        name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
        axes = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if name not in (*_BY_NAME, "mixed") or axes not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise self.unread(f"cells of the kind {name} and points of the kind {axes}")
        columns = [each.ravel() for each in self.arrays(geometry)]
        points = np.column_stack(columns).reshape(-1, len(axes.replace("_", ""))).astype(float)
        listed = [each.ravel().astype(np.intp) for each in self.arrays(topology)]
        numbers = listed[0] - int(topology.get("BaseOffset", 0)) if listed else None
        if name == "mixed" and numbers is not None:
            return VtkMesh(VtkMesh.cloud(points).points, *_mixed(numbers))
        kind, size = _BY_NAME[name]
        if name.startswith("poly"):
            size = int(topology.get("NodesPerElement", size))
        cells = (np.arange(len(points)) if numbers is None else numbers).reshape(-1, size)
        return VtkMesh.uniform(points, _POLYLINE if kind == _LINE and size > 2 else kind, cells)


def _mixed(numbers: Indices) -> tuple[Indices, Indices, Indices]:
    """The types, the offsets and the connectivity of cells that each start with their kind."""
    listed = numbers.tolist()
    types = []
    bounds = []  # where the points of each cell start and stop, in turn
    at = 0
    while at < len(listed):
        kind, size = _BY_NUMBER[listed[at]]
        if listed[at] in _COUNTED:
            at += 1
            size = listed[at]
        types.append(_POLYLINE if kind == _LINE and size > 2 else kind)
        bounds += [at + 1, at + 1 + size]
        at += 1 + size
    return np.array(types), *gathered(np.array(bounds), numbers, np.arange(0, len(bounds), 2))


def heavy_files(path: Path) -> list[Path]:
    """The files that hold its arrays."""
    with ExitStack() as stack:
        items = XdmfFile(path, stack).top.iter("DataItem")
        forms = ((each.get("Format", "").upper(), (each.text or "").strip()) for each in items)
        names = {
            text.rpartition(":")[0] or text for form, text in forms if form in ("HDF", "BINARY")
        }
    return list(filter(Path.is_file, (path.parent / name for name in sorted(names))))
