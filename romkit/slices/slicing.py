"""How the unknowns are split, and how work on the slices is run and summed."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from math import ceil
from typing import Any, Self, TypeAlias

import numpy as np

from romkit.inputs.arrays import Array, ranges
from romkit.parallel import INLINE, Executor, Inline
from romkit.slices.messages import Posted, get, put
from romkit.slices.windows import Window
from romkit.storage.location import Location
from romkit.storage.scratch import Scratch

OnSlice: TypeAlias = Callable[[int], Array]
"""From the number of a slice to something small."""

WIDEST = 2**16
"""The unknowns in a slice, as a rule. Reading them takes far longer than asking for them."""

_TASKS = 32  # or two for each worker. Sums then round alike on clusters of up to 16
_FAN_IN = 32  # the partial sums that one task adds


@dataclass(frozen=True)
class Slicing:
    """`dim` unknowns in slices of `width`; the `folder` for scratch files; and who does the work."""

    folder: Location
    dim: int
    width: int
    executor: Executor = field(default=INLINE, compare=False)

    @classmethod
    def alone(cls, dim: int, width: int | None = None) -> Self:
        """For this process by itself, with its folder of temporary files. By default, one slice."""
        return cls(Location.of(tempfile.gettempdir()) / f"romkit-{os.getuid()}", dim, width or dim)

    def __len__(self) -> int:
        return ceil(self.dim / self.width)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.folder, self.dim, self.width)  # a worker has no workers

    def on(self, executor: Executor) -> Self:
        return replace(self, executor=executor)

    def window(self, index: int) -> Window:
        return Window(index * self.width, min((index + 1) * self.width, self.dim))

    def each(self, function: Callable[[int], object]) -> None:
        """Call a function with the number of every slice, for what it writes."""

        def run(indices: range) -> None:
            for index in indices:
                function(index)

        self._map(run, self._groups(1))

    def sum(self, function: OnSlice, combine: np.ufunc = np.add) -> Array:
        """The sum of a function over the slices. Only the total reaches this process."""
        return self.sums([function], combine)[0]

    def sums(self, functions: Sequence[OnSlice], combine: np.ufunc = np.add) -> list[Array]:
        """The sum over the slices of each of several functions, which share the workers.

        The sums form a tree. At level 0, a task adds a function's values on a group of slices. At
        each later level, a task adds up to _FAN_IN partial sums, which it reads from scratch files.
        """
        if isinstance(self.executor, Inline):
            return [reduce(combine, map(each, range(len(self)))) for each in functions]
        scratch = Scratch(self.folder)
        groups = self._groups(len(functions))

        def file(level: int, which: int, number: int) -> Location:
            return scratch.location / f"{level}.{which}.{number}"

        def added(level: int, which: int, numbers: range) -> Array:
            if not level:
                return reduce(combine, map(functions[which], numbers))
            return reduce(combine, (get(file(level - 1, which, each))[0] for each in numbers))

        def keep(level: int, item: tuple[int, int, range]) -> None:
            which, number, numbers = item
            put(file(level, which, number), added(level, which, numbers))

        level = 0
        each_function = range(len(functions))
        while len(groups) > 1:
            items = [(which, *pair) for which in each_function for pair in enumerate(groups)]
            self._map(partial(keep, level), items)
            groups = ranges(len(groups), _FAN_IN)
            level += 1
        return self._map(lambda which: added(level, which, groups[0]), each_function)

    def _groups(self, functions: int) -> list[range]:
        """The slices that each task gets, when this many functions share the tasks."""
        tasks = ceil(max(_TASKS, 2 * self.executor.workers) / functions)
        return ranges(len(self), ceil(len(self) / tasks))

    def _map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        if isinstance(self.executor, Inline):
            return list(map(function, items))
        scratch = Scratch(self.folder)
        return list(self.executor.map(Posted(function, scratch.location / "work"), items))
