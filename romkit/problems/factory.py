"""A function in the user's file, with the source text that it takes to call it on a worker."""

import ast
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec, spec_from_loader
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from romkit.errors import InputError, RomkitError, describe, unknown
from romkit.io.files import existing
from romkit.storage.fingerprint import Identified

_MAIN = "_romkit_factory"
_INSTALLED = {"site-packages", "dist-packages"}  # the folders of installed libraries


@dataclass(frozen=True, eq=False)
class Factory:
    """sources: the path and text of the file, and of each module beside it that it imports."""

    function: str
    arguments: Mapping[str, Any]
    sources: dict[str, tuple[str, bytes]]
    uses_firedrake: bool

    @classmethod
    def read(cls, spec: str, arguments: Mapping[str, Any]) -> Self:
        """From "file.py:function"."""
        name, _, function = str(spec).rpartition(":")
        if not name or not function.isidentifier():
            raise InputError(f"The factory '{spec}' must have the form file.py:function.")
        main = existing(name).absolute()
        sources = {}
        pending = {_MAIN: main}
        imported: set[str] = set()
        while pending:
            module, path = pending.popitem()
            sources[module] = str(path), path.read_bytes()
            for top in _imports(*sources[module]) - imported:
                imported.add(top)
                pending |= _modules(main.parent, top)
        return cls(function, dict(arguments), sources, "firedrake" in imported)

    @property
    def label(self) -> str:
        return f"{self.sources[_MAIN][0]}:{self.function}"

    def contents(self) -> object:
        """The function's name, its arguments and the source texts, without their paths."""
        texts = {name: text for name, (_, text) in self.sources.items()}
        return self.function, _unpacked(self.arguments), texts

    def other_modules(self) -> list[Path]:
        """The user's modules that it imports from other folders. Call this after it has run."""
        names = {name for source in self.sources.values() for name in _imports(*source)}
        files = []
        for name in sorted(names - self.sources.keys() - sys.stdlib_module_names - {"romkit"}):
            spec = None
            with suppress(ImportError, ValueError):
                spec = find_spec(name)
            if spec and spec.has_location and not _INSTALLED & set(Path(spec.origin or "").parts):
                files.append(Path(spec.origin or "").absolute())
        return files

    def __call__(self) -> Any:
        """Run the file and call the function. An error in either shows the user's traceback."""
        if self.uses_firedrake:
            from romkit.fem.backends import choose_backend
            from romkit.fem.firedrake import load_firedrake

            choose_backend("firedrake")
            load_firedrake()
        shipped = _Shipped(self.sources)
        others = [each for each in sys.meta_path if not isinstance(each, _Shipped)]
        sys.meta_path[:] = [shipped, *others]
        for name in self.sources:
            sys.modules.pop(name, None)
        spec = shipped.find_spec(_MAIN)
        assert spec is not None
        module = sys.modules[_MAIN] = module_from_spec(spec)
        try:
            exec(shipped.get_code(_MAIN) or "", vars(module))
            if not callable(getattr(module, self.function, None)):
                raise unknown(
                    f"function in {self.sources[_MAIN][0]}:", self.function, _defined_in(module)
                )
            return getattr(module, self.function)(**self.arguments)
        except RomkitError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"The factory {self.label} failed:\n{describe(error)}") from error


class _Shipped(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    """Imports the user's modules from the text that was fingerprinted, wherever this process runs."""

    def __init__(self, sources: dict[str, tuple[str, bytes]]) -> None:
        self._sources = sources

    def find_spec(
        self, fullname: str, path: object = None, target: object = None
    ) -> ModuleSpec | None:
        return spec_from_loader(fullname, self) if fullname in self._sources else None

    def get_filename(self, fullname: str) -> str:
        return self._sources[fullname][0]

    def get_data(self, path: str) -> bytes:
        return dict(self._sources.values())[path]


def _defined_in(module: ModuleType) -> list[str]:
    """The functions and classes that the module defines."""
    return [name for name, each in vars(module).items() if getattr(each, "__module__", "") == _MAIN]


def _imports(path: str, text: bytes) -> set[str]:
    """The top-level modules that a source imports."""
    try:
        tree = ast.parse(text, path)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not valid Python: {error}") from error
    names = []
    for node in ast.walk(tree):
        match node:
            case ast.Import(aliases):
                names += [alias.name for alias in aliases]
            case ast.ImportFrom(str(module), _, 0):
                names.append(module)
    return {name.partition(".")[0] for name in names}


def _modules(folder: Path, name: str) -> dict[str, Path]:
    """The module, or all of the package, of this name in the folder."""
    if name == "romkit":
        return {}
    if not (folder / name / "__init__.py").is_file():
        file = folder / f"{name}.py"
        return {name: file} if file.is_file() else {}
    return {
        ".".join(file.relative_to(folder).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (folder / name).rglob("*.py")
    }


def _unpacked(argument: Any) -> Any:
    """With each of the user's dataclasses as the list of its values, which can be fingerprinted."""
    if isinstance(argument, dict):
        return {key: _unpacked(each) for key, each in argument.items()}
    if isinstance(argument, list | tuple):
        return list(map(_unpacked, argument))
    is_ours = isinstance(argument, Identified) and type(argument).__module__.startswith("romkit.")
    if is_ours or not is_dataclass(argument):
        return argument
    return [_unpacked(getattr(argument, each.name)) for each in fields(argument) if each.compare]
