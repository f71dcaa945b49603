"""Starting what a command asks for, with what its jobs share: the workspace, cluster and MLflow."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from hydra.core.utils import env_override

from romkit.errors import InputError

from .config.composition import Request
from .console import messages
from .hydra_job import as_hydra_job, context_of, value_of
from .run import run_alone
from .services import prepare_process, services_for


def launch(request: Request) -> None:
    """Check every job, and run them."""
    jobs = request.jobs
    config = jobs[0].config
    tasks = {job.config.task.name for job in jobs}
    is_review = tasks & {"dashboard", "log"}
    if is_review and (len(jobs) > 1 or request.is_search):
        raise InputError(f"task={min(is_review)} runs alone, and cannot be part of a sweep.")
    if request.is_sweep:
        from .multirun.checks import require_sound_sweep

        require_sound_sweep(request)
    prepare_process(config)
    with ExitStack() as stack:
        stack.enter_context(_stop_on_sigterm())
        stack.enter_context(env_override(dict(request.composed[0][1].hydra.job.env_set)))
        if is_review:
            from .review import dashboard, log_late

            with messages([]):
                (dashboard if config.task.name == "dashboard" else log_late)(config)
            return
        context = context_of(request)
        is_tracked = bool(tasks - {"status", "delete"})
        services = stack.enter_context(services_for(config, is_tracked))
        if request.is_sweep:
            from .multirun.sweep import run_sweep

            run_sweep(request, context, services)
            return
        ((job, composed),) = request.composed
        context.callbacks.on_run_start(composed, config_name=request.sources.name)
        returned = as_hydra_job(lambda folder: run_alone(job, folder, services), composed, context)
        context.callbacks.on_run_end(
            composed, config_name=request.sources.name, job_return=returned
        )
        value_of(returned)


@contextmanager
def _stop_on_sigterm() -> Iterator[None]:
    """Treat SIGTERM, which schedulers send at the end of the walltime, as Ctrl-C."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
