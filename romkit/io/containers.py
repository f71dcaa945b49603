"""One array out of a .npy, .npz, .mat, HDF5 or Zarr file, read only as it is sliced."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from scipy import sparse

from romkit.errors import InputError, unknown
from romkit.io.files import reading
from romkit.io.npy import NpyArray

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".zarr")


@dataclass(frozen=True)
class LazyArray:
    """An array on disk. `read(axis, part)` loads a slice along the first (0) or last (−1) axis."""

    shape: tuple[int, ...]
    read: Callable[[int, slice], Any]

    def __getitem__(self, part: slice) -> Any:
        return self.read(0, part)


@contextmanager
def open_array(path: Path, field: str | None) -> Iterator[Any]:
    """The array called `field`, or the file's only one: a LazyArray, or a sparse matrix."""
    with ExitStack() as stack:
        with reading(path, f"a {path.suffix or 'Zarr'} file"):
            array = _open(path, field, stack)
        yield array


def _open(path: Path, field: str | None, stack: ExitStack) -> Any:
    suffix = path.suffix.lower()
    if path.is_dir():
        return _from_zarr(path, field)
    if suffix == ".npy":
        return _from_npy(stack.enter_context(path.open("rb")), path.stat().st_size, path)
    if suffix == ".npz":
        archive = stack.enter_context(zipfile.ZipFile(path))
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if {"format", "data", "shape"} <= members.keys():
            return sparse.load_npz(path)
        member = _pick(members, field, path)
        return _from_npy(stack.enter_context(archive.open(member)), member.file_size, path)
    import h5py

    if suffix == ".mat" and not h5py.is_hdf5(path):
        return _from_old_matlab(path, field)
    return _from_hdf5(stack.enter_context(h5py.File(path, "r")), field, path)


def _pick(arrays: Mapping[str, Any], field: str | None, path: Path) -> Any:
    if field is not None:
        if field.lstrip("/") not in arrays:
            raise unknown(f"field of {path}:", field, arrays)
        return arrays[field.lstrip("/")]
    if len(arrays) == 1 or "snapshots" in arrays:
        return arrays.get("snapshots", next(iter(arrays.values())))
    if not arrays:
        raise InputError(f"{path} holds no array of numbers.")
    raise InputError(
        f"{path} holds several arrays: {', '.join(arrays)}. Name one with problem.field, or, for "
        "a matrix, save it alone."
    )


def sliced(array: Any) -> LazyArray:
    """Anything with a shape that takes slices."""
    return LazyArray(tuple(array.shape), lambda axis, part: array[(..., part) if axis else part])


def _from_npy(stream: IO[bytes], size: int, path: Path) -> LazyArray:
    array = NpyArray(stream, size, path)
    return LazyArray(array.shape, array.read)


def _from_old_matlab(path: Path, field: str | None) -> Any:
    from scipy.io import loadmat, whosmat

    numeric = [name for name, _, kind in whosmat(path) if kind not in ("char", "cell", "struct")]
    name = _pick({name: name for name in numeric}, field, path)
    array = loadmat(path, variable_names=[name], spmatrix=False)[name]
    return array if sparse.issparse(array) else sliced(array)


def _from_hdf5(file: Any, field: str | None, path: Path) -> Any:
    arrays = {}

    def visit(name: str, node: Any) -> None:
        numeric = hasattr(node, "dtype") and node.shape and node.dtype.kind in "fiucbV"
        internal = "MATLAB_sparse" in node.parent.attrs or name.startswith("#")
        text = node.attrs.get("MATLAB_class") == b"char"
        if "MATLAB_sparse" in node.attrs or (numeric and not internal and not text):
            arrays[name] = node

    file.visititems(visit)
    node = _pick(arrays, field, path)
    values = node["data"] if "MATLAB_sparse" in node.attrs else node
    if values.dtype.names == ("real", "imag"):
        raise InputError(f"{path}: complex values are not supported.")
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        return sparse.csc_array((values[:], node["ir"][:], node["jc"][:]), shape)
    if path.suffix.lower() != ".mat":
        return sliced(node)
    # MATLAB stores the transpose.
    return LazyArray(node.shape[::-1], lambda axis, part: node[part if axis else (..., part)].T)


def _from_zarr(path: Path, field: str | None) -> LazyArray:
    import zarr

    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Group):
        members = node.members(max_depth=None)
        arrays = {name: each for name, each in members if isinstance(each, zarr.Array)}
        node = _pick(arrays, field, path)
    if "pickle" in repr([node.filters, node.compressors]).lower():
        raise InputError(f"{path} holds pickled objects, which romkit does not load.")
    return sliced(node)
