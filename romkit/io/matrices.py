"""Matrices and vectors exported by other solvers: .mtx, .npz, .npy, .mat, HDF5 or a table."""

import os
from typing import Any

import numpy as np
from scipy import sparse

from romkit.errors import InputError
from romkit.inputs.arrays import Array, as_real, require_finite, require_memory
from romkit.io.containers import existing_array, is_container, load_array
from romkit.io.files import reading
from romkit.io.tables import read_table
from romkit.io.text import as_plain_text

_BYTES_PER_ROW = 40  # the memory that must be available for each row of a sparse matrix


def read_array(path: str | os.PathLike[str]) -> Any:
    """The one array in a file, or that of "file:name", as it was saved."""
    file, member = existing_array(path)
    if file.name.lower().endswith((".mtx", ".mtx.gz", ".mm")):
        from scipy.io import mmread

        with reading(file, "Matrix Market"), as_plain_text(file) as plain:
            return mmread(plain, spmatrix=False)
    return load_array(file, member) if is_container(file) else read_table(file).values


def read_matrix(path: str | os.PathLike[str]) -> Any:
    """`read_array`, if that is a finite, real matrix or vector."""
    matrix = read_array(path)
    file = os.fspath(path)
    if sparse.issparse(matrix):
        require_memory(max(matrix.shape), _BYTES_PER_ROW, f"The size {matrix.shape} of {file}")
        entries = sparse.coo_array(matrix)
        if not np.isfinite(as_real(entries.data, str(file))).all():
            row = entries.row[~np.isfinite(entries.data)][0]
            raise InputError(f"{file}: row {row + 1} holds NaN or an infinite value.")
        return sparse.csr_array(entries, dtype=float)
    dense = as_real(matrix, str(file))
    if dense.ndim not in (1, 2):
        raise InputError(
            f"{file} has the shape {dense.shape}: it is neither a matrix nor a vector."
        )
    require_finite(dense.reshape(len(dense), -1), str(file))
    return dense


def matrix_from(given: Any, role: str) -> tuple[Any, str]:
    """A matrix from itself or from its file, and what to call it in messages."""
    if isinstance(given, str | os.PathLike):
        return read_matrix(given), os.fspath(given)
    values = as_real(given.tocsr().data if sparse.issparse(given) else given, role)
    require_finite(values.reshape(1, -1), role)
    return (given if sparse.issparse(given) else values), role


def as_vector(given: Any, dim: int, what: str) -> Array:
    """A row, a column or a flat array of `dim` values."""
    if given.shape not in [(dim,), (dim, 1), (1, dim)]:
        raise InputError(
            f"{what} has the shape {given.shape}, where a vector of {dim} entries is needed."
        )
    return as_real(given.toarray() if sparse.issparse(given) else given, what).ravel()
