"""One array out of a .npy, .npz, .mat, HDF5 or Zarr file, read only as it is sliced."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from romkit.errors import InputError, unknown
from romkit.io.files import reading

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
    """Read by seeking: a memory map would count every page it touched as memory in use."""
    version = np.lib.format.read_magic(stream)
    read_header = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, fortran, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled objects, which romkit does not load. Save plain numbers."
        )
    start, stored = stream.tell(), shape[::-1] if fortran else shape
    if size < start + prod(shape) * dtype.itemsize:
        raise InputError(f"{path} is truncated: it is too short for its array of shape {shape}.")

    def run(offset: int, count: int) -> Any:
        stream.seek(start + offset * dtype.itemsize)
        return np.frombuffer(stream.read(count * dtype.itemsize), dtype)

    def read(axis: int, part: slice) -> Any:
        first, stop, _ = part.indices(shape[axis])
        if bool(axis) == fortran or len(shape) == 1:
            inner = prod(stored[1:])
            block = run(first * inner, (stop - first) * inner).reshape(-1, *stored[1:])
        else:  # across the stored order: go through the file a piece at a time
            outer, length = prod(stored[:-1]), stored[-1]
            step = max(2**20 // length, 1) if length < 4096 else 1
            block = np.empty((outer, stop - first), dtype)
            for row in range(0, outer, step):
                if step == 1:
                    block[row] = run(row * length + first, stop - first)
                else:
                    piece = run(row * length, min(step, outer - row) * length)
                    block[row : row + step] = piece.reshape(-1, length)[:, first:stop]
            block = block.reshape(*stored[:-1], -1)
        return block.T if fortran else block

    return LazyArray(shape, read)


def _from_old_matlab(path: Path, field: str | None) -> Any:
    from scipy.io import loadmat, whosmat

    names = {
        name: name for name, _, kind in whosmat(path) if kind not in ("char", "cell", "struct")
    }
    name = _pick(names, field, path)
    array = loadmat(path, variable_names=[name])[name]
    return array if sparse.issparse(array) else sliced(array)


def _from_hdf5(file: Any, field: str | None, path: Path) -> Any:
    arrays = {}

    def visit(name: str, node: Any) -> None:
        numeric = hasattr(node, "dtype") and node.shape and node.dtype.kind in "fiucbV"
        inside_sparse = "MATLAB_sparse" in node.parent.attrs
        text = node.attrs.get("MATLAB_class") == b"char"
        if "MATLAB_sparse" in node.attrs or (
            numeric and not (inside_sparse or text or name.startswith("#"))
        ):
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
        node = _pick(
            {name: each for name, each in members if isinstance(each, zarr.Array)}, field, path
        )
    if "pickle" in repr([node.filters, node.compressors]).lower():
        raise InputError(f"{path} holds pickled objects, which romkit does not load.")
    return sliced(node)
