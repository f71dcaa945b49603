"""From the command line to what it asks for: one job, a grid of them, or a search."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from romkit.errors import InputError
from romkit.storage.secrets import HIDDEN

from .complaints import explaining_hydra
from .jobs import Job, checked_job, is_search
from .overrides import (
    PARAMS,
    as_override,
    is_hydras,
    is_swept,
    key_of,
    overrides_in,
    quoted,
    swept_by,
    without_secrets,
)
from .settings import flatten
from .sources import Sources
from .support import require_support, unused_in_a_single_run

Composed = tuple[Job, DictConfig]
"""A job, and the settings that it came from, as Hydra's own functions take them."""


class Request:
    """What a command asks for. Hydra composes it, and nothing is run or written yet.

    master: the settings that do not vary, with Hydra's own.
    overrides: those of the jobs. In a sweep, some give several values.
    varied_keys: the keys of the latter.
    command: the arguments again, with no secrets.
    folder: of the run, or of the sweep.
    """

    def __init__(self, arguments: Sequence[str], sources: Sources, multirun: bool = False) -> None:
        self.sources = sources
        self.command = *sources.options, *without_secrets(arguments)
        multirun = multirun or self._has_multirun_mode(arguments)
        given = _as_overrides(arguments, multirun)
        self.master = sources.compose(given)
        presets = _presets(self.master, given, multirun)
        self.is_sweep = multirun or bool(presets)
        self.is_search = self.is_sweep and is_search(self.master.hydra)
        require_support(self.master, given, self.is_sweep)
        self._hydras = overrides_in(self.master.hydra, "hydra")
        self.overrides = _without_outdated(
            [each for each in (*given, *presets) if not is_hydras(each)]
        )
        self.varied_keys = list(dict.fromkeys(map(key_of, filter(is_swept, self.overrides))))
        self.asked_folder = self._asked_folder(given)
        with explaining_hydra(lambda: self.master):
            self.move_to(Path(str(OmegaConf.select(self.master, self._folder_key))))

    def move_to(self, folder: Path) -> None:
        """Make this the folder, for Hydra and for every job that is composed from now on."""
        self.folder = folder.expanduser().absolute()
        literal = str(self.folder).replace("${", r"\${")
        OmegaConf.update(self.master, self._folder_key, literal)
        self.master.hydra.mode = RunMode.MULTIRUN if self.is_sweep else RunMode.RUN
        pinned = (
            f"{self._folder_key}={quoted(literal)}",
            f"hydra.mode={self.master.hydra.mode.name}",
        )
        self.master.hydra.overrides.hydra = [*self._hydras, *pinned]
        vars(self).pop("composed", None)

    @cached_property
    def composed(self) -> list[Composed]:
        """Every job, checked. Of a search there is one, with the first value of each range."""
        if not self.is_sweep:
            self.master.hydra.runtime.output_dir = str(self.folder)
            job, composed = self._checked(self.master)
            notes = *job.notes, *unused_in_a_single_run(composed.hydra)
            return [(replace(job, notes=notes), composed)]
        if self.is_search:
            return [self.compose(list(map(self._first_value, self.overrides)), 0)]
        grid = list(self._grid(self.overrides))
        return [self._numbered(composed, number) for number, composed in enumerate(grid)]

    @property
    def jobs(self) -> list[Job]:
        return [job for job, _ in self.composed]

    def compose(self, overrides: Sequence[str], number: int) -> Composed:
        """The sweep's job of this number, whose overrides give one value each."""
        return self._numbered(self._load(overrides), number)

    @property
    def _folder_key(self) -> str:
        return "hydra.sweep.dir" if self.is_sweep else "hydra.run.dir"

    def _asked_folder(self, given: Sequence[str]) -> str:
        """As it was written, with any ${now:...}. `output` is romkit's name for the same thing."""
        is_typed = self._folder_key in map(key_of, given)
        if not is_typed and unresolved(self.master).get("output") is not None:
            OmegaConf.update(self.master, self._folder_key, unresolved(self.master)["output"])
        return str(flatten(unresolved(self.master.hydra), "hydra.")[self._folder_key])

    def _has_multirun_mode(self, arguments: Sequence[str]) -> bool:
        """`hydra.mode: MULTIRUN` stands for -m. Only the user's own words and files can set it."""
        if not (self.sources.options or any(map(is_hydras, arguments))):
            return False
        composed = self.sources.compose(_as_overrides(arguments, multirun=True))
        return bool(composed.hydra.mode == RunMode.MULTIRUN)

    def _load(self, overrides: Sequence[str]) -> DictConfig:
        composed = self.sources.compose([*overrides_in(self.master.hydra, "hydra"), *overrides])
        OmegaConf.copy_cache(self.master, composed)  # so that ${now:...} is the same for all
        return composed

    def _grid(self, overrides: Sequence[str]) -> Iterator[DictConfig]:
        """Each combination of values. A file that one of them chooses may sweep over more keys."""
        fixed = [each for each in overrides if not is_swept(each)]
        swept = self._parser.parse_overrides(list(filter(is_swept, overrides)))
        for each in swept:
            if not each.is_discrete_sweep():
                raise InputError(
                    f"Cannot sweep over '{each.input_line}': list the values, use range(start,stop), "
                    "or search it with hydra/sweeper=optuna."
                )
            if not list(each.sweep_string_iterator()):
                raise InputError(f"'{each.input_line}' gives no values, so there is no job to run.")
        (combinations,) = BasicSweeper.split_arguments(swept, None)
        for values in combinations:
            composed = self._load([*fixed, *values])
            if more := _presets(composed, [*fixed, *values], multirun=True):
                new_keys = map(key_of, filter(is_swept, more))
                self.varied_keys = list(dict.fromkeys([*self.varied_keys, *new_keys]))
                yield from self._grid([*fixed, *values, *more])
            else:
                yield composed

    def _first_value(self, override: str) -> str:
        parsed = self._parser.parse_override(override)
        if not parsed.is_sweep_override():
            return override
        if isinstance(values := parsed.value(), IntervalSweep):
            return f"{parsed.get_key_element()}={values.start}"
        return f"{parsed.get_key_element()}={next(parsed.sweep_string_iterator(), 'null')}"

    @cached_property
    def _parser(self) -> OverridesParser:
        """One that knows the choices for glob(), also those in hydra.searchpath."""
        return OverridesParser.create(self.sources.loader_of(self.master))

    def _numbered(self, composed: DictConfig, number: int) -> Composed:
        hydra = composed.hydra
        for key in ("launcher", "sweeper"):
            if hydra[key]._target_ != self.master.hydra[key]._target_:
                raise InputError(f"The jobs of a sweep share hydra/{key}, so it cannot vary.")
        require_support(composed, [], is_sweep=True)
        hydra.job.num = hydra.job.id = number
        with explaining_hydra(lambda: composed):
            hydra.runtime.output_dir = str(self.folder / str(hydra.sweep.subdir))
        return self._checked(composed)

    def _checked(self, composed: DictConfig) -> Composed:
        HydraConfig.instance().set_config(composed)  # for ${hydra:...}
        OmegaConf.set_readonly(composed.hydra, False)
        for key, value in flatten(unresolved(composed)).items() if self.sources.saved else ():
            if HIDDEN in str(value):
                raise InputError(f"{key} may hold a secret, so it was not saved: add {key}=...")
        varied = self.varied_keys if self.is_sweep else None
        return checked_job(composed, composed.hydra, varied), composed


def compose_jobs(
    arguments: Sequence[str],
    config_dir: str | None = None,
    saved: str | None = None,
    multirun: bool = False,
) -> list[Job]:
    """The checked jobs of a command."""
    return Request(arguments, Sources(config_dir, saved=saved), multirun).jobs


def _as_overrides(arguments: Sequence[str], multirun: bool) -> list[str]:
    """Hydra cannot add to hydra.sweeper.params from the command line, so those are spelled out."""
    overrides = [as_override(argument, multirun) for argument in arguments]
    params = [each for each in overrides if key_of(each).startswith(PARAMS)]
    if params and not multirun:
        raise InputError(f"{PARAMS} is for sweeps: add -m.")
    spelled = [as_override(line, multirun) for each in params for line in swept_by(each)]
    return [*spelled, *(each for each in overrides if each not in params)]


def _presets(composed: DictConfig, given: Sequence[str], multirun: bool) -> list[str]:
    """What the files sweep over, as overrides; the command's own come first.

    `sweep` is short for `hydra.sweeper.params` together with `hydra.mode: MULTIRUN`.
    """
    with explaining_hydra(lambda: composed):
        short = composed.get("sweep") or {}
        long = (composed.hydra.sweeper.get("params") or {}) if multirun or short else {}
        if not isinstance(short, Mapping):
            raise InputError('sweep maps keys to their values, as in {basis.size: "5,10"}.')
        lines = [f"{key}={values}" for key, values in {**long, **short}.items()]
    taken = set(map(key_of, given))
    overrides = [as_override(line, multirun=True) for line in lines]
    if hydras := list(filter(is_hydras, overrides)):
        raise InputError(f"Hydra's own settings cannot be swept, as {key_of(hydras[0])} is.")
    return [each for each in overrides if key_of(each) not in taken]


def _without_outdated(overrides: Sequence[str]) -> list[str]:
    """Of a key that is swept and also given otherwise, the last override holds."""
    swept = {key_of(each) for each in overrides if is_swept(each)}
    last = {key_of(each): index for index, each in enumerate(overrides)}
    return [
        each
        for index, each in enumerate(overrides)
        if key_of(each) not in swept or index == last[key_of(each)]
    ]


def unresolved(composed: DictConfig) -> Any:
    """As a tree, with each ${...} as it was written."""
    return OmegaConf.to_container(composed, resolve=False, enum_to_str=True)
