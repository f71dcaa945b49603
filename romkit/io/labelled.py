"""Arrays with named axes, by xarray: their packing and fill values, their instants and their grid."""

import re
import warnings
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from romkit.domain.vtk_mesh import VtkMesh
from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices
from romkit.io.files import starts_with

ENCODING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_TIME = re.compile(r"t|(?i:x?times?|(valid|ocean)_time|time_counter)")
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60}
_SECONDS |= {"h": 3600, "hour": 3600, "d": 86400, "day": 86400}
_AXES = [  # the names of coordinates along x, y and z
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"x\w?|(nav_|r|x|grid_)?lon(g|gitude)?(_\w+)?",
        r"y\w?|(nav_|r|x|grid_)?lat(itude)?(_\w+)?",
        r"z\w?|depth\w?|height|altitude|p?lev(el)?",
    )
]
_MOST_COMPONENTS = 9  # of a field on a grid: as many as a 3 × 3 tensor has
TimeUnit = tuple[str, str]
"""The `units` and the `calendar` of the CF conventions."""
_OPTIONS: dict[str, dict[str, Any]] = {
    "scipy": {},
    "h5netcdf": {"phony_dims": "sort"},
    "zarr": {"consolidated": False},
}


def labelled_variables(
    path: Path, engine: str, stack: ExitStack, raw: Collection[str] = ()
) -> dict[str, tuple[Any, bool]]:
    """Each array of numbers as a lazy DataArray, and whether it is data rather than a coordinate.

    raw: the names of those that are not to be masked.
    """
    import xarray

    if engine == "scipy" and starts_with(path, b"CDF\x05"):
        raise InputError(
            f"{path} is netCDF in the format CDF-5, which romkit does not read. Convert it with "
            "`nccopy -k netCDF-4`."
        )
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    options |= _OPTIONS[engine] | {"mask_and_scale": dict.fromkeys(raw, False) or True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about attributes that name variables which are absent
        if engine == "scipy":
            groups = {"/": xarray.open_dataset(path, engine=engine, decode_coords="all", **options)}
        else:
            groups = xarray.open_groups(path, engine=engine, decode_coords="all", **options)
    found = {}
    for place, group in groups.items():
        stack.callback(group.close)
        group = group.set_coords(
            [name for name in group.data_vars if _is_time(name) and group[name].ndim < 2]
        )
        for name, variable in group.variables.items():
            if variable.ndim and variable.dtype.kind in "fiucb":
                found[f"{place}/{name}".lstrip("/")] = group[name], name in group.data_vars
    return found


def decoded(raw: Any, attributes: Mapping[str, Any]) -> Any:
    """The values that an array stands for by the CF conventions, with NaN for its fill values."""
    encoding = {key: attributes[key] for key in ENCODING if key in attributes}
    if not encoding:
        return raw
    import xarray
    from xarray.backends.zarr import FillValueCoder

    if isinstance(fill := encoding.get("_FillValue"), str):  # as xarray writes it in Zarr 3
        is_word = fill.lower().lstrip("-") in ("nan", "inf", "infinity")
        encoding["_FillValue"] = float(fill) if is_word else FillValueCoder.decode(fill, raw.dtype)
    if raw.dtype.kind == "f":
        for key in encoding.keys() & {"_FillValue", "missing_value"}:
            encoding[key] = np.asarray(encoding[key], raw.dtype)  # 1e20 differs in float32
    variable = [f"axis{axis}" for axis in range(raw.ndim)], raw, encoding
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about having two fill values
        return xarray.decode_cf(xarray.Dataset({"values": variable}))["values"].values


def time_axis(labels: Any) -> int | None:
    """The axis of a DataArray along which time runs."""
    for axis, name in enumerate(labels.dims):
        attributes = labels[name].attrs
        is_dated = " since " in str(attributes.get("units", ""))
        if _is_time(name) or is_dated or attributes.get("axis") == "T":
            return axis
    return None


def instants(labels: Any, axis: int | None) -> tuple[Array | None, TimeUnit]:
    """The instants along an axis, or with none the one instant, if the file has them; and their unit."""
    dims = () if axis is None else (labels.dims[axis],)
    along = [
        each for each in labels.coords.values() if each.dims == dims and each.dtype.kind in "fiu"
    ]
    found = [each for each in along if _is_time(each.name)]
    if not found:
        found = [each for each in along if each.name in dims]
    if not found:
        return None, ("", "")
    unit = str(found[0].attrs.get("units", "")), str(found[0].attrs.get("calendar", "standard"))
    return np.array(found[0].values, dtype=float, ndmin=1), unit


def in_unit(times: Array, unit: TimeUnit, wanted: TimeUnit, path: Path) -> Array:
    """Instants in another unit, or counted from another date."""
    if unit[0] == wanted[0]:
        return times
    refusal = InputError(
        f"{path} counts time in '{unit[0]}', and the first file in '{wanted[0]}'. Give them one unit."
    )
    ours, theirs = _seconds_in(unit[0]), _seconds_in(wanted[0])
    if ours and theirs:
        return times * ours / theirs
    if " since " not in unit[0] or " since " not in wanted[0]:
        raise refusal
    import xarray

    def dates(numbers: Any, own: TimeUnit) -> Any:
        attributes = {"units": own[0], "calendar": own[1]}
        return xarray.decode_cf(xarray.Dataset({"at": ("step", numbers, attributes)}))["at"].values

    try:
        zero, one = dates([0.0, 1.0], wanted)
        return np.asarray((dates(times, unit) - zero) / (one - zero), dtype=float)
    except (ValueError, TypeError, ImportError) as error:  # other calendars need the package cftime
        raise refusal from error


def _seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))


def aligned(labels: Any, like: Any, what: str) -> Array:
    """The values of one DataArray in the order of another's axes and coordinates, where they share them."""
    labels, like = labels.squeeze(), like.squeeze()
    if set(labels.dims) <= set(like.dims):
        labels = labels.transpose(*(name for name in like.dims if name in labels.dims))
        for name in set(labels.dims) & set(labels.coords) & set(like.coords):
            ours, theirs = labels[name].values, like[name].values
            is_numeric = ours.shape == theirs.shape and ours.dtype.kind in "fiu"
            if is_numeric and not np.allclose(np.sort(ours), np.sort(theirs)):
                raise InputError(f"{what} has other coordinates {name} than the snapshots.")
            if is_numeric:
                their_ranks = np.argsort(np.argsort(theirs))
                labels = labels.isel({name: np.argsort(ours)[their_ranks]})
    return np.asarray(labels.values, dtype=float)


def _is_time(name: object) -> bool:
    return bool(_TIME.fullmatch(str(name)))


def grid_of(labels: Any) -> tuple[VtkMesh, Indices, str] | None:
    """One snapshot's mesh, the places of the components at each point, and the names of the axes."""
    labels = labels.squeeze()
    numeric = [each for each in labels.coords.values() if each.ndim and each.dtype.kind in "fiu"]
    named = [[each for each in numeric if axis.fullmatch(str(each.name))] for axis in _AXES]
    axes = [min(each, key=lambda axis: axis.ndim) for each in named if each]
    for name in reversed(labels.dims):  # axes with names of their own: the last is taken as x
        is_free = not any(name in axis.dims for axis in axes)
        is_position = name in labels.coords and (labels[name].dtype.kind == "f" or name == "r")
        if is_free and is_position:
            axes.append(labels[name])
    spatial = [name for name in labels.dims if any(name in axis.dims for axis in axes)]
    components = [name for name in labels.dims if name not in spatial]
    width = prod(labels.sizes[name] for name in components)
    if not 0 < len(spatial) <= len(axes) <= 3 or width > _MOST_COMPONENTS:
        return None
    sizes = {name: labels.sizes[name] for name in spatial}
    points = np.stack([axis.variable.set_dims(sizes).values for axis in axes], -1).astype(float)
    if not np.isfinite(points).all():
        return None
    if "lon" in str(axes[0].name).lower() and len(spatial) > 1:
        # A region may lie across the meridian at which longitudes jump by 360°.
        along = max(map(spatial.index, axes[0].dims))
        points[..., 0] = np.unwrap(points[..., 0], period=360, axis=along)
    order = [labels.dims.index(name) for name in (*spatial, *components)]
    columns = np.arange(labels.size).reshape(labels.shape).transpose(order).reshape(-1, width)
    is_scattered = len(spatial) == 1 < len(axes)
    mesh = VtkMesh.cloud(points) if is_scattered else VtkMesh.structured(points)
    return mesh, columns, ", ".join(str(axis.name) for axis in axes)
