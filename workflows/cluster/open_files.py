"""The limit on open files, which a scheduler inside the driver meets long before any other."""

import resource
from contextlib import suppress

from ..console import log

_FOR_THE_DRIVER = 150  # open files that are set aside for the driver's own use
_MOST_USEFUL = 2**20  # where there is no hard limit, systems refuse an endless soft one

FOR_A_JOBS_WORKER = 6
"""The scheduler's connections to a worker and to its nanny."""

FOR_A_LOCAL_WORKER = 20
"""Those, and the nanny's own ends and pipes, since it is in the driver too."""


def workers_within_limit(workers: int, files_each: int) -> int:
    """Raise the limit as far as is allowed, and return how many of `workers` it then holds."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return workers
    highest = _MOST_USEFUL if hard == resource.RLIM_INFINITY else min(hard, _MOST_USEFUL)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, highest), hard))
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    fitting = max((limit - _FOR_THE_DRIVER) // files_each, 1)
    if fitting < workers:
        log.warning(
            f"This process may open only {limit:,} files, which is enough for {fitting:,} of the "
            f"{workers:,} workers. For all of them, have `ulimit -Hn` raised to "
            f"{_FOR_THE_DRIVER + workers * files_each:,}."
        )
    return min(workers, fitting)
