"""The kinds of value that settings take, and how each is checked."""

import re
from glob import glob
from math import isfinite
from pathlib import Path
from typing import Annotated, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from romkit.inputs.choices import Scale

_SCALES = [[], *([scale] for scale in get_args(Scale))]


def _absolute(path: Path) -> Path:
    return path.expanduser().absolute()


def _found(path: str | Path, info: ValidationInfo) -> Path:
    """Relative to where the user stands or, if it is not there, to the --config-dir."""
    folders = [Path(), *(info.context or ())]
    places = [_absolute(folder / Path(path).expanduser()) for folder in folders]
    return next(filter(_is_there, places), places[0])


def _is_there(path: Path) -> bool:
    """Whether it is a file, a pattern that some match, or a file and one of its arrays."""
    return any(file.exists() or glob(str(file)) for file in {path, without_array(path)})


def without_array(path: Path) -> Path:
    """The file of a name such as model.mat:A."""
    return Path(re.sub(r"(\.\w+):.+$", r"\1", str(path)))


def _name(value: object) -> object:
    """YAML reads 0.10 as 0.1, and off as false, and nothing can tell what was written."""
    if isinstance(value, bool | float):
        raise ValueError("a name that looks like a number or a flag needs quotes, as in '0.10'")
    return value


def _factory(spec: str, info: ValidationInfo) -> str:
    file, colon, function = spec.rpartition(":")
    return f"{_found(file, info)}:{function}" if colon else spec


def _no_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("input should be a number")
    return value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int | float) else value


def _range(value: object) -> object:
    """Its ends are checked here, and its scale is kept only if it was given."""
    if not isinstance(value, list | tuple) or len(value) < 2 or list(value[2:]) not in _SCALES:
        raise ValueError(
            "give a range as [low,high], or as [low,high,log], with both ends the same for a "
            "fixed value"
        )
    try:
        ends = float(value[0]), float(value[1])
    except (TypeError, ValueError):
        raise ValueError("the ends of a range must be numbers") from None
    if not all(map(isfinite, ends)):
        raise ValueError("the ends of a range must be finite")
    return (*ends, *value[2:])


def _memory(text: str) -> str:
    from dask.utils import parse_bytes

    if parse_bytes(text) < 2e8:
        raise ValueError("a worker needs at least 200MB; give a unit, as in 4GB")
    return text


def walltime_seconds(walltime: object) -> int:
    """A bare number is seconds, because YAML reads an unquoted 12:00:00 as the number 43200."""
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(walltime)):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        walltime = ((24 * days + hours) * 60 + minutes) * 60 + seconds
    if not isinstance(walltime, int) or walltime < 60:
        raise ValueError(
            "give at least a minute, as [days-]hh:mm:ss; a bare number is read as seconds, not as "
            "SLURM's minutes"
        )
    return walltime


def _walltime(given: object) -> object:
    walltime_seconds(given)
    return given


def _word(text: str) -> str:
    if not re.fullmatch(r"[\w.,@:+/-]+", text):
        raise ValueError("it goes into a job script, so it may hold no spaces or shell characters")
    return text


def _place(text: str) -> str:
    return text if "://" in text else str(_absolute(Path(text)))


Folder = Annotated[Path, AfterValidator(_absolute)]
File = Annotated[Path, AfterValidator(_found)]
Place = Annotated[str, AfterValidator(_place)]
Factory = Annotated[str, AfterValidator(_factory)]
Walltime = Annotated[int | str, BeforeValidator(_walltime)]
Memory = Annotated[str, AfterValidator(_memory)]
Word = Annotated[str, AfterValidator(_word)]
Count = Annotated[int, BeforeValidator(_no_flag), Field(ge=1, le=10**9)]
Natural = Annotated[int, BeforeValidator(_no_flag), Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Tolerance = Annotated[float, Field(gt=0, lt=1)]
Range = Annotated[tuple[float, float] | tuple[float, float, Scale], BeforeValidator(_range)]
Ranges = Annotated[dict[str, Range], Field(min_length=1)]
Name = Annotated[str, BeforeValidator(_name)]
Formula = str  # numbers become text
Item = TypeVar("Item")
Several = Annotated[list[Item], BeforeValidator(_listed), Field(min_length=1)]  # or one alone


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )
