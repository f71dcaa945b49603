"""The loader that travels with each logged model, beside an archive of romkit's code.

romkit is not on PyPI, where another project has its name. One archive stands for its hundreds of
files, of which a sweep would otherwise make a copy for each job.
"""

import atexit
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

ARCHIVE = "romkit.zip"


def _load_pyfunc(path: str) -> Any:
    """With the model's own romkit, unless the program has imported one already."""
    if "romkit" not in sys.modules:
        folder = tempfile.mkdtemp(prefix="romkit-code-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        shutil.unpack_archive(Path(__file__).with_name(ARCHIVE), folder)
        sys.path.insert(0, folder)
    return import_module("romkit.workflows.pyfunc")._load_pyfunc(path)
