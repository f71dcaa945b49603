"""Where work runs: in this process, or on a Dask cluster. The library meets Dask only here."""

from romkit.parallel.executor import INLINE, THREAD_VARIABLES, Executor, Inline, require_executor

__all__ = ["INLINE", "THREAD_VARIABLES", "Executor", "Inline", "require_executor"]
