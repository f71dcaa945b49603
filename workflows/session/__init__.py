"""What the tasks of one run share: its problem, snapshots, bases and sensors, each made once."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from .bases import Bases
from .context import RunContext
from .sensors import build_sensors
from .sets import SnapshotSets

if TYPE_CHECKING:
    from romkit import Sensors


class Session(RunContext):
    """A run's context, with all that is made on demand in it."""

    @cached_property
    def sets(self) -> SnapshotSets:
        return SnapshotSets(self)

    @cached_property
    def bases(self) -> Bases:
        return Bases(self, self.sets)

    @cached_property
    def sensors(self) -> "Sensors":
        return build_sensors(self.config.sensors, self.sets.geometry, self.sets.product)

    def check_snapshots(self, methods: Sequence[str] = ()) -> None:
        """Find what is wrong with the problem or its parameters, or these methods for it, with no solve."""
        self.sets.check()
        if "weak_greedy" in methods:
            self.bases.require_equation()
