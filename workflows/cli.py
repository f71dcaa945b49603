"""The entry point: arguments, help and exit status. It imports little, so that help is quick."""

import argparse
import gc
import sys
from collections.abc import Sequence

from romkit.version import VERSION

from .console import report_error
from .help import help_text


def command() -> int:
    """The `romkit` program."""
    # The libraries create millions of objects as they load. Searching those for cycles, then and
    # again at exit, would take several seconds of every run.
    gc.set_threshold(200_000, 20, 100)
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    options, strangers = parser.parse_known_intermixed_args(arguments)
    if strangers:
        parser.error(f"unknown option {strangers[0]}. Settings take no dashes, as in task=widths.")
    if options.help:
        print(help_text())
        return 0
    try:
        from .config.composition import compose_jobs
        from .config.settings import to_yaml

        jobs = compose_jobs(options.overrides, options.config_dir, options.config, options.multirun)
        if options.cfg:
            print("---\n".join(to_yaml(job.config) for job in jobs), end="")
        else:
            from .launch import launch

            launch(jobs, options.multirun)
    except KeyboardInterrupt:
        advice = "Finished work is kept: run the same command to go on."
        print(f"romkit: stopped. {advice}", file=sys.stderr)
        return 1
    except Exception as error:
        return report_error(error)
    return 0


def _parser() -> argparse.ArgumentParser:
    usage = "romkit [options] [key=value] ...  (see romkit --help)"
    parser = argparse.ArgumentParser("romkit", usage, add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--version", action="version", version=f"romkit {VERSION}")
    parser.add_argument("-c", "--cfg", choices=["job"], nargs="?", const="job")
    parser.add_argument("-cd", "--config-dir")
    parser.add_argument("--config")
    parser.add_argument("-m", "--multirun", action="store_true")
    return parser
