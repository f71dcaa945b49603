"""The arrays of a .npy, .npz, .mat, HDF5, netCDF or Zarr file, read only as they are sliced."""

import logging
import os
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from scipy import sparse

from romkit.errors import InputError, unknown
from romkit.io.files import existing, reading, starts_with
from romkit.io.labelled import ENCODING, decoded, labelled_variables
from romkit.io.npy import NpyArray

log = logging.getLogger(__name__)

_NETCDF = (".nc", ".nc3", ".nc4", ".cdf")
_HDF5 = (".h5", ".hdf5", ".hdf", ".he5")
SUFFIXES = (".npy", ".npz", ".mat", ".zarr", *_HDF5, *_NETCDF)


@dataclass(frozen=True)
class LazyArray:
    """An array on disk. `read(axis, part)` loads a slice along the first (0) or last (−1) axis.

    labels: its xarray.DataArray, if its axes have names. Any axis can then be sliced.
    """

    shape: tuple[int, ...]
    read: Callable[[int, slice], Any]
    labels: Any = None

    def __getitem__(self, part: slice) -> Any:
        return self.read(0, part)


@dataclass(frozen=True)
class Container:
    """What opens each array of a file, as a LazyArray or a sparse matrix.

    coordinates: the names of those that only say where the others lie, or are links to them.
    """

    path: Path
    arrays: Mapping[str, Callable[[], Any]]
    coordinates: Collection[str] = ()

    def only_name(self, remedy: str) -> str:
        """The name of its only array of data, or "snapshots" if that is one of several."""
        names = [name for name in self.arrays if name not in self.coordinates] or list(self.arrays)
        if not names:
            raise InputError(f"{self.path} holds no array of numbers.")
        if len(names) > 1 and "snapshots" not in names:
            raise InputError(f"{self.path} holds several arrays: {', '.join(names)}. {remedy}")
        return "snapshots" if "snapshots" in names else names[0]

    def __getitem__(self, name: str) -> Any:
        if name.lstrip("/") not in self.arrays:
            raise unknown(f"field of {self.path}:", name, self.arrays)
        with reading(self.path, _form(self.path)):
            return self.arrays[name.lstrip("/")]()


def is_zarr(path: Path) -> bool:
    return any((path / mark).exists() for mark in ("zarr.json", ".zarray", ".zgroup"))


def is_container(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES or is_zarr(path)


def file_and_member(path: Path) -> tuple[Path, str | None]:
    """The two parts of "model.mat:A"; any other path as it is."""
    text = str(path)
    colons = [at for at, letter in enumerate(text) if letter == ":"]
    for colon in colons:
        if not path.exists() and is_container(Path(text[:colon])):
            return Path(text[:colon]), text[colon + 1 :]
    return path, None


def existing_array(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """`file_and_member`, once the file is known to exist."""
    is_path = isinstance(path, str | os.PathLike)
    file, member = file_and_member(Path(path).expanduser()) if is_path else (path, None)
    return existing(file), member


def load_array(path: Path, name: str | None) -> Any:
    """The whole array of this name, or the file's only one: sparse if it was saved so."""
    with open_container(path) as container:
        example = f"{path.name}:{next(iter(container.arrays), '')}"
        array = container[name or container.only_name(f'Name one, as in "{example}".')]
        with reading(path, _form(path)):
            return array if sparse.issparse(array) else array[:]


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    with ExitStack() as stack:
        with reading(path, _form(path)):
            container = _open(path, stack)
        yield container


def _form(path: Path) -> str:
    return "a Zarr store" if path.is_dir() else f"a {path.suffix} file"


def _open(path: Path, stack: ExitStack) -> Container:
    suffix = path.suffix.lower()
    if path.is_dir():
        return _from_zarr(path, stack)
    if suffix == ".npy":
        stream = stack.enter_context(path.open("rb"))
        return Container(path, {"": partial(_from_npy, stream, path.stat().st_size, path)})
    if suffix == ".npz":
        return _from_npz(stack.enter_context(zipfile.ZipFile(path)), path)
    if starts_with(path, b"CDF"):
        return _from_labelled(path, labelled_variables(path, "scipy", stack))
    import h5py

    if suffix == ".mat" and not h5py.is_hdf5(path):
        return _from_old_matlab(path)
    file = stack.enter_context(h5py.File(path, "r"))
    if suffix in _NETCDF or "_NCProperties" in file.attrs:
        return _from_labelled(path, labelled_variables(path, "h5netcdf", stack))
    linked_files(path)  # raises if one of them is missing
    return _from_hdf5(file, path)


def sliced(array: Any) -> LazyArray:
    """Anything with a shape that takes slices."""
    return LazyArray(tuple(array.shape), lambda axis, part: array[(..., part) if axis else part])


def _from_npy(stream: IO[bytes], size: int, path: Path) -> LazyArray:
    array = NpyArray(stream, size, path)
    return LazyArray(array.shape, array.read)


def _from_npz(archive: zipfile.ZipFile, path: Path) -> Container:
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    if {"format", "data", "shape"} <= members.keys():
        return Container(path, {"": partial(sparse.load_npz, path)})

    def member(info: zipfile.ZipInfo) -> LazyArray:
        # Each array gets its own handle on the file. With a shared one, Python 3.12 and early 3.13
        # seek from wherever another array was last read, and return its bytes with no error.
        with zipfile.ZipFile(path) as own:
            stream = own.open(info.filename)  # it keeps the file open for as long as it lives
        return _from_npy(stream, info.file_size, path)

    return Container(path, {name: partial(member, info) for name, info in members.items()})


def _from_old_matlab(path: Path) -> Container:
    from scipy.io import loadmat, whosmat

    def variable(name: str) -> Any:
        array = loadmat(path, variable_names=[name], spmatrix=False)[name]
        return array if sparse.issparse(array) else sliced(array)

    numeric = [name for name, _, kind in whosmat(path) if kind not in ("char", "cell", "struct")]
    return Container(path, {name: partial(variable, name) for name in numeric})


def _from_hdf5(file: Any, path: Path) -> Container:
    arrays = {}

    def visit(name: str, node: Any) -> None:
        numeric = hasattr(node, "dtype") and node.shape and node.dtype.kind in "fiucbV"
        internal = "MATLAB_sparse" in node.parent.attrs or name.startswith("#")
        text = node.attrs.get("MATLAB_class") == b"char"
        if "MATLAB_sparse" in node.attrs or (numeric and not internal and not text):
            arrays[name] = partial(_from_node, node, path)

    def visit_link(name: str, link: Any) -> None:
        if name not in arrays and hasattr(node := file.get(name), "dtype"):
            visit(name, node)

    file.visititems(visit)
    own = set(arrays)
    file.visititems_links(visit_link)
    return Container(path, arrays, arrays.keys() - own)


def linked_files(path: Path) -> list[Path]:
    """The files that an HDF5 file takes data from. One that is absent is refused: it would read as zeros."""
    if path.suffix.lower() not in _HDF5:
        return []
    import h5py

    names = set()

    def visit(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            names.add(link.filename)
        elif getattr(node := file.get(name), "is_virtual", False):
            names.update(source.file_name for source in node.virtual_sources())

    with reading(path, _form(path)):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                file.visititems_links(visit)
    files = [path.parent / name for name in sorted(names - {"."})]
    if absent := [each for each in files if not each.is_file()]:
        raise InputError(f"{path} takes data from {absent[0]}, which does not exist.")
    return files


def _from_node(node: Any, path: Path) -> Any:
    values = node["data"] if "MATLAB_sparse" in node.attrs else node
    if values.dtype.names == ("real", "imag"):
        raise InputError(f"{path}: complex values are not supported.")
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        return sparse.csc_array((values[:], node["ir"][:], node["jc"][:]), shape)
    if path.suffix.lower() != ".mat":
        return _with_attributes(node)
    # MATLAB stores the transpose.
    return LazyArray(node.shape[::-1], lambda axis, part: node[part if axis else (..., part)].T)


def _with_attributes(node: Any) -> LazyArray:
    """An array of HDF5 or Zarr, unpacked and masked as its attributes say."""
    raw = sliced(node)
    return LazyArray(raw.shape, lambda axis, part: decoded(raw.read(axis, part), node.attrs))


def _from_labelled(path: Path, variables: Mapping[str, tuple[Any, bool]]) -> Container:
    def lazy(labels: Any) -> LazyArray:
        def read(axis: int, part: slice) -> Any:
            return labels.variable.isel({labels.dims[axis]: part}).values

        return LazyArray(labels.shape, read, labels)

    arrays = {name: partial(lazy, labels) for name, (labels, _) in variables.items()}
    return Container(
        path, arrays, [name for name, (_, is_data) in variables.items() if not is_data]
    )


def _from_zarr(path: Path, stack: ExitStack) -> Container:
    import zarr

    top = zarr.open(path, mode="r")
    members = top.members(max_depth=None) if isinstance(top, zarr.Group) else [("", top)]
    nodes = {name: each for name, each in members if isinstance(each, zarr.Array)}
    pickled = [name for name, node in nodes.items() if _is_pickled(node)]
    found = Container(path, {name: partial(_with_attributes, node) for name, node in nodes.items()})
    # xarray takes the fill value of Zarr 2 for "no value", even where it is only the default of 0.
    unmasked = [
        name.rpartition("/")[2]
        for name, node in nodes.items()
        if node.metadata.zarr_format == 2
        and node.fill_value == 0
        and not set(ENCODING) & set(node.attrs)
    ]
    if "" not in nodes and not pickled and all(map(_has_named_axes, nodes.values())):
        found = _from_labelled(path, labelled_variables(path, "zarr", stack, unmasked))

    def checked(name: str) -> Any:
        node = nodes[name]
        if name in pickled:
            raise InputError(f"{path} holds pickled objects, which romkit does not load.")
        absent = node.nchunks - node.nchunks_initialized
        fills_with_nan = node.fill_value != node.fill_value  # such gaps are reported later
        if absent > 0 and not fills_with_nan:
            log.warning(
                f"{absent:,} of the {node.nchunks:,} chunks of {path / name} are not there, and read "
                f"as {node.fill_value or 0}. Zarr omits a chunk that holds only that value; if these "
                "held others, the copy is incomplete."
            )
        return found.arrays[name]()

    return Container(
        path, {name: partial(checked, name) for name in found.arrays}, found.coordinates
    )


def _is_pickled(node: Any) -> bool:
    return "pickle" in repr([node.filters, node.compressors]).lower()


def _has_named_axes(node: Any) -> bool:
    names = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
    return not node.ndim or bool(names and all(names))
