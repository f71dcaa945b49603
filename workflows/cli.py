"""The entry point: arguments, help and exit status. It imports little, so that help is quick."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from itertools import pairwise

from romkit.version import VERSION

from .console import report_error
from .help import help_text

_TOPICS = "all", "config", "defaults", "defaults-tree", "plugins", "searchpath"
_UNSUPPORTED = {
    "--hydra-help": "Hydra's options are in romkit --help, and its settings in --cfg hydra.",
    "--experimental-rerun": "To repeat a run, give --config FOLDER/config.yaml.",
}


def command() -> int:
    """The `romkit` program."""
    # The libraries create millions of objects as they load. Searching those for cycles, then and
    # again at exit, would take several seconds of every run.
    gc.set_threshold(200_000, 20, 100)
    # After each call, OpenBLAS's threads would spin for 2²⁶ cycles, on the cores of the workers.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _options(arguments)
    if options.help:
        print(help_text())
        return 0
    try:
        _obey(options)
    except KeyboardInterrupt:
        advice = "Finished work is kept: run the same command to go on."
        print(f"romkit: stopped. {advice}", file=sys.stderr)
        return 1
    except Exception as error:
        return report_error(error)
    return 0


def _obey(options: argparse.Namespace) -> None:
    from .config import showing
    from .config.composition import Request
    from .config.sources import Sources

    if options.shell_completion:
        showing.complete(Sources(_config_dir_being_typed()), options.overrides)
        return
    if options.config_path:
        sources = Sources(options.config_path, options.config_name or "config", options.config)
    else:
        sources = Sources(options.config_dir, options.config_name, options.config)
    request = Request(options.overrides, sources, options.multirun)
    if options.cfg:
        showing.show_settings(request, options.cfg, options.package, options.resolve)
    elif options.info:
        showing.show_info(request, options.info)
    else:
        from .launch import launch

        launch(request)


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Hydra's options, and --config."""
    usage = "romkit [options] [key=value] ...  (see romkit --help)"
    parser = argparse.ArgumentParser("romkit", usage, add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--version", action="version", version=f"romkit {VERSION}")
    parser.add_argument("--config")
    parser.add_argument("-cn", "--config-name")
    folder = parser.add_mutually_exclusive_group()
    folder.add_argument("-cd", "--config-dir")
    folder.add_argument("-cp", "--config-path")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("-m", "--multirun", action="store_true")
    mode.add_argument("-r", "--run", action="store_true")
    shown = parser.add_mutually_exclusive_group()
    shown.add_argument("-c", "--cfg", choices=["job", "hydra", "all"], nargs="?", const="job")
    shown.add_argument("-i", "--info", choices=_TOPICS, nargs="?", const="all")
    shown.add_argument("-sc", "--shell-completion", action="store_true")
    parser.add_argument("-p", "--package")
    parser.add_argument("--resolve", action="store_true")

    options, strangers = parser.parse_known_intermixed_args(arguments)
    for stranger in strangers:
        if advice := _UNSUPPORTED.get(stranger.partition("=")[0]):
            parser.error(f"{stranger} is not supported. {advice}")
        parser.error(f"unknown option {stranger}. Settings take no dashes, as in task=widths.")
    if (options.resolve or options.package) and not (options.cfg or options.help):
        parser.error("--resolve and --package go with --cfg.")
    return options


def _config_dir_being_typed() -> str | None:
    """That of the line which the shell wants completed, so that the user's choices are offered."""
    words = os.environ.get("COMP_LINE", "").replace("--config-dir=", "--config-dir ").split()
    folders = [after for word, after in pairwise(words) if word in ("--config-dir", "-cd")]
    return next((each for each in folders if os.path.isdir(os.path.expanduser(each))), None)
