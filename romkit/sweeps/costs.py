"""What solves have cost so far, and from that how many a worker gets at once, if any."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from romkit.parallel.crew import Worker

LONGEST_BATCH = 20.0
"""The seconds of work in one call of a solver whose solves share a factorization."""

LONGEST_SERIES = 1.0
"""The seconds of work in one task whose solves run in turn, and so gain only a round trip."""

_SPLITTING = 20  # a task is split, to fill the workers, down to this fraction of the longest
_REMEMBERED = 200  # the latest solves, from whose seconds the costs are estimated
_SLOW_QUANTILE = 0.95  # a straggler must not make every worker retire early
_MARGIN = 1.25  # a solve is allowed this many times that quantile
_YOUNG = 0.8  # a worker with this share of its lifetime left may try any solve
_JUST_STARTED = 10  # seconds of its lifetime that a worker may have used, and still count as new


class Costs:
    """The seconds of recent solves. `together` says whether a batch's solves share work.

    typical: their mean; None before any has been timed.
    slow: the seconds to allow for one solve.
    """

    def __init__(self, together: bool) -> None:
        self.together = together
        self.typical: float | None = None
        self.slow = 0.0
        self.setup = 0.0
        self._longest = LONGEST_BATCH if together else LONGEST_SERIES
        self._recent: deque[float] = deque(maxlen=_REMEMBERED)

    def add(self, seconds: Sequence[float]) -> None:
        if len(seconds):
            self._recent.extend(seconds[-_REMEMBERED:])
            ordered = sorted(self._recent)
            self.typical = max(sum(ordered) / len(ordered), np.finfo(float).eps)
            self.slow = _MARGIN * ordered[int(_SLOW_QUANTILE * len(ordered))]

    def is_quick(self, solves: int) -> bool:
        """Whether a batch of so many is short, and so even that another may queue behind it."""
        seconds = np.inf if self.typical is None else solves * self.typical
        return self.together and seconds <= self._longest / _SPLITTING

    def batch_size(self, waiting: int, slots: int, seconds_left: float) -> int:
        """How many of the `waiting` solves to give one of `slots` workers, once some are timed."""
        assert self.typical is not None
        # Solves in turn are cheap to split, so each worker takes only half of its fair share.
        fair_share = -(-waiting // slots) if self.together else waiting // (2 * slots)
        longest = self._longest / self.typical
        size = min(max(fair_share, longest / _SPLITTING), longest)
        return max(int(min(size, seconds_left / max(self.slow, self.typical))), 1)

    def fits(self, worker: Worker, is_set_up: bool) -> bool:
        """Whether the worker's walltime holds another solve. A new worker's is the best there is."""
        needed = self.slow + (0.0 if is_set_up else self.setup)
        is_young = worker.seconds_left >= _YOUNG * worker.lifetime
        return worker.seconds_left >= needed or (is_young and not is_set_up)


def has_just_started(worker: Worker) -> bool:
    """Whether no job could give a solve much more time than this worker can."""
    least = max(worker.lifetime - _JUST_STARTED, _YOUNG * worker.lifetime)
    return worker.seconds_left >= least
