"""Dataclasses as Zarr groups: arrays, and JSON that says how they fit together. No pickle.

Reading builds only the classes named in `format.py`, from numbers and text, so it runs no foreign code.
"""

import base64
import json
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from romkit.errors import InputError
from romkit.inputs.arrays import batches
from romkit.slices.sliced import LARGE, Sliced
from romkit.slices.slicing import Slicing
from romkit.slices.tiles import Tiles
from romkit.storage.checked import CHECKSUM_BYTES, METADATA, checksum, chunk_length
from romkit.storage.format import KINDS, name_on_disk, rebuild
from romkit.storage.location import Location

FORMAT = 1

_CHUNK_BYTES = 2**26
_INLINE_SIZE = 4096  # such arrays, deep in the tree, go in the JSON: piecewise models have hundreds


def write_archive(
    location: Location, attributes: Mapping[str, Any], contents: Mapping[str, Any]
) -> None:
    """Write a group. Its own metadata goes last, so a group that opens is whole."""
    import zarr
    from zarr.codecs import Crc32cCodec

    arrays: dict[str, Any] = {}
    encode = partial(_encode, arrays=arrays, location=location)
    tree = {name: encode(value, name) for name, value in contents.items()}
    described = {"format": FORMAT, **attributes, "contents": tree}
    files: dict[str, Any] = {}
    group = zarr.create_group(files, attributes=described | {"checksum": _json_checksum(described)})
    for path, array in arrays.items():
        if isinstance(array, Sliced):  # it is written already, but the groups above it are not
            if parent := path.rpartition("/")[0]:
                group.require_group(parent)
            continue
        rows = max(min(len(array), _CHUNK_BYTES // max(array[:1].nbytes, 1)), 1)
        group.create_array(
            path,
            shape=array.shape,
            dtype=array.dtype.str,  # Zarr knows `long`, but not its twin `long long`
            chunks=(rows, *(max(side, 1) for side in array.shape[1:])),
            compressors=Crc32cCodec(),
            dimension_names=attributes.get("dimensions", {}).get(path)
            or [f"{path.rpartition('/')[2]}_{axis}" for axis in range(array.ndim)],
        )
        _write_chunks(location / path, array, rows)
    for key in sorted(files, key=lambda key: key == METADATA):
        (location / key).write(files[key].as_numpy_array())


def add_attributes(location: Location, more: Mapping[str, Any]) -> None:
    """Give a group that `read_attributes` has accepted some more attributes."""
    group = json.loads((location / METADATA).read())
    del group["attributes"]["checksum"]
    described = {**group["attributes"], **more}
    group["attributes"] = described | {"checksum": _json_checksum(described)}
    (location / METADATA).write(json.dumps(group, indent=2).encode())


def read_attributes(location: Location, role: str) -> dict[str, Any]:
    """The attributes of a "store" or a "model", once its format and checksum are checked."""
    if not location.exists():
        raise InputError(f"There is no {role} at {location}: the path does not exist.")
    try:
        attributes = dict(json.loads((location / METADATA).read())["attributes"])
        found, version = attributes["romkit"], int(attributes["format"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{location} is not a romkit {role} (a .zarr folder), or its {METADATA} is damaged."
        ) from error
    if version > FORMAT:
        raise InputError(
            f"The {role} {location} has format {version}, and this romkit reads up to format "
            f"{FORMAT}. Upgrade romkit."
        )
    if found != role:
        raise InputError(f"{location} is a {found}, where a {role} is needed.")
    if attributes.pop("checksum", None) != _json_checksum(attributes):
        raise InputError(f"The {role} {location} is damaged: {METADATA} fails its checksum.")
    return attributes


def read_content(
    location: Location, attributes: Mapping[str, Any], name: str, lazy: bool | None = None
) -> Any:
    """One of the contents of the archive that has these attributes.

    lazy: whether the arrays that were written by slices stay on disk; by default, the large ones.
    """
    readers = cache(partial(_read_array, location)), partial(_open_sliced, location, lazy)
    try:
        return _decode(attributes["contents"][name], *readers)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The {attributes['romkit']} {location} is damaged: {error}") from error


def stored_bytes(value: Any) -> int:
    """The size of a model's arrays, less the mesh and the product, which all models of a problem share."""
    if is_dataclass(value) and not isinstance(value, Sliced):
        return sum(
            stored_bytes(getattr(value, field.name))
            for field in fields(value)
            if field.name not in ("geometry", "product")
        )
    if isinstance(value, tuple):
        return sum(map(stored_bytes, value))
    return getattr(value, "nbytes", 0)


def _json_checksum(attributes: Mapping[str, Any]) -> int:
    return checksum(json.dumps(attributes, sort_keys=True).encode())


def _encode(value: Any, path: str, arrays: dict[str, Any], location: Location) -> Any:
    encode = partial(_encode, arrays=arrays, location=location)
    if isinstance(value, Sliced):
        arrays[path], token = value, value.write(location / path).token
        return {
            "kind": "Sliced",
            "fields": {"path": path, "token": token, "leading": value.leading},
        }
    if isinstance(value, np.ndarray) and path.count("/") > 2 and value.size <= _INLINE_SIZE:
        text = base64.b64encode(value.tobytes()).decode()
        return {"base64": text, "dtype": value.dtype.str, "shape": list(value.shape)}
    if isinstance(value, np.ndarray):
        # An array that comes again, as the mesh of several fields does, is written once.
        path = next((name for name, each in arrays.items() if each is value), path)
        arrays[path] = value
        return {"array": path, "checksum": checksum(value)}
    if sparse.issparse(value):
        parts = ("data", "indices", "indptr")
        encoded = [encode(getattr(value, part), f"{path}/{part}") for part in parts]
        return {"csr": encoded, "shape": list(map(int, value.shape))}
    if is_dataclass(value) and (kind := name_on_disk(value)):
        members = {
            saved: encode(getattr(value, attribute), f"{path}/{saved}")
            for saved, attribute in KINDS[kind].attributes.items()
        }
        return {"kind": kind, "fields": members}
    if isinstance(value, tuple):
        return [encode(item, f"{path}/{index}") for index, item in enumerate(value)]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"A {type(value).__name__} cannot be saved.")


def _decode(node: Any, read: Callable[[str, int], Any], open_sliced: Callable[..., Any]) -> Any:
    decode = partial(_decode, read=read, open_sliced=open_sliced)
    match node:
        case {"kind": "Sliced", "fields": members}:
            return open_sliced(**members)
        case {"array": str(path), "checksum": expected}:
            return read(path, expected)
        case {"base64": text, "dtype": dtype, "shape": shape}:
            return np.frombuffer(bytearray(base64.b64decode(text)), dtype).reshape(shape)
        case {"csr": parts, "shape": shape}:
            matrix = sparse.csr_array(decode(parts), shape=tuple(shape))
            matrix.check_format()
            return matrix
        case {"kind": kind, "fields": members}:
            return rebuild(kind, {key: decode(each) for key, each in members.items()})
        case list():
            return tuple(decode(item) for item in node)
    return node


def _write_chunks(location: Location, array: Any, rows: int) -> None:
    """One at a time: Zarr would hold several copies of them all."""
    for index, part in enumerate(batches(len(array) if array.size else 0, rows)):
        chunk = np.ascontiguousarray(array[part], array.dtype.newbyteorder("<"))
        content = chunk.reshape(-1).view(np.uint8)
        padding = bytes((rows - len(chunk)) * chunk[:1].nbytes)
        trailer = checksum(padding, checksum(content)).to_bytes(CHECKSUM_BYTES, "little")
        (location / _chunk_key(index, array.ndim)).write(content, padding, trailer)


def _chunk_key(index: int, ndim: int) -> str:
    return f"c/{index}{'/0' * (ndim - 1)}"


def _open_sliced(
    location: Location, lazy: bool | None, path: str, token: str, leading: list[int]
) -> Any:
    tiles = Tiles.open(location / path, token)
    rows = Sliced.of(tiles, tiles.count, Slicing.alone(tiles.dim, tiles.width))
    rows = rows.shaped(tuple(leading))
    return (
        rows
        if lazy or (lazy is None and 8 * tiles.dim * tiles.count >= LARGE)
        else np.asarray(rows)
    )


def _read_array(location: Location, path: str, expected: int) -> Any:
    """Read the chunks directly: Zarr would fill in for a missing one, and run any codec named."""
    try:
        metadata = json.loads((location / path / METADATA).read())
        shape, rows = metadata["shape"], chunk_length(metadata)
        count = int(np.prod(shape))
        keys = [_chunk_key(index, len(shape)) for index in range(-(-shape[0] // rows))]
        content = bytearray()
        for key in keys if count else []:
            content += memoryview((location / path / key).read())[:-CHECKSUM_BYTES]
        array = np.frombuffer(content, metadata["data_type"], count).reshape(shape)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"part of the array '{path}' is missing.") from error
    if checksum(array) != expected:
        raise ValueError(f"the array '{path}' fails its checksum.")
    return array
