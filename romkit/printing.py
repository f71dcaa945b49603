"""How romkit's objects print: in a few lines, with shapes in place of their arrays."""

from dataclasses import fields, is_dataclass
from typing import Any, ClassVar

import numpy as np

_WIDTH = 100
_MOST_ITEMS = 6  # of an array or a tuple that is shown whole
_LONGEST_TEXT = 60


class Brief:
    """A dataclass that prints its fields briefly. One that is None or has `repr=False` is left out."""

    _printed_first: ClassVar[tuple[str, ...]] = ()  # properties that say more than the fields

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # `dataclass` writes its own long __repr__ unless the class itself has one.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        assert is_dataclass(self)
        names = [*self._printed_first, *(each.name for each in fields(self) if each.repr)]
        values = {name: getattr(self, name) for name in names}
        entries = [f"{name}={_briefly(value)}" for name, value in values.items() if _is_set(value)]
        lines = [f"{type(self).__name__}("]
        for entry in entries:
            if len(lines[-1]) + len(entry) > _WIDTH:
                lines[-1] = lines[-1].rstrip()
                lines.append("    ")
            lines[-1] += f"{entry}, "
        return "\n".join(lines).removesuffix(", ") + ")"


def _is_set(value: object) -> bool:
    return value is not None and not (isinstance(value, tuple | dict) and not value)


def _briefly(value: Any) -> str:
    if isinstance(value, np.ndarray) and 0 < value.size <= _MOST_ITEMS and value.ndim:
        return f"[{', '.join(map(_briefly, value.tolist()))}]"
    if shape := getattr(value, "shape", None):
        return f"<array {' × '.join(map(str, shape))}>"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, str):
        half = _LONGEST_TEXT // 2
        return repr(value if len(value) <= _LONGEST_TEXT else f"{value[:half]}…{value[-half:]}")
    if isinstance(value, int | np.generic):
        return str(value)
    if isinstance(value, tuple | list) and len(value) <= _MOST_ITEMS:
        return f"[{', '.join(map(_briefly, value))}]"
    if isinstance(value, dict) and len(value) <= _MOST_ITEMS:
        return "{" + ", ".join(f"{key!r}: …" for key in value) + "}"
    if isinstance(value, tuple | list | dict):
        return f"<{len(value)} items>"
    return f"<{type(value).__name__}>"
