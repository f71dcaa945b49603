"""The names of outputs, which share the tables of results with other columns."""

from collections.abc import Collection

from romkit.errors import InputError

_OF_A_SERIES = {"t": "the time", "row": "the number of a row of parameters"}


def require_distinct_outputs(names: Collection[str], *, has_time: bool) -> None:
    """Refuse an output whose column would replace another one, or be replaced by it."""
    taken = {f"{name}_bound": f"the error bound of the output '{name}'" for name in names}
    taken |= _OF_A_SERIES if has_time else {}
    for name in names:
        if name in taken:
            raise InputError(f"'{name}' is both an output and {taken[name]}. Rename the output.")
