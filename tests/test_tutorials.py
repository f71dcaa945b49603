"""The tutorials run, and print what they show. scripts/refresh-tutorials rewrites what they show."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "docs/tutorials"
IS_REFRESHING = bool(os.environ.get("ROMKIT_REFRESH_TUTORIALS"))
PIECE = re.compile(r"(?s)(?:<!-- (\S+) -->\n)?(?:```(\w+)\n(.*?)```|!\[[^\]]*\]\((\S+)\))")
NUMBER = re.compile(r"\d[\d,]*(?:\.\d*)?(?:e[-+]\d+)?")
PLACES = (
    "fields",
    "report",
    "results",
    "model",
    "MLflow run",
    "its page",
    "its jobs' charts",
    "to browse it",
)


def summary(printed):
    """The notes and the closing table of the last run, without the paths of this machine."""
    lines = printed.rpartition("\nThe sweep")[2].splitlines()
    rows = [re.split(r"  +", line.strip(), maxsplit=1) for line in lines if line.startswith("  ")]
    rows = [row for row in rows if row[0] not in PLACES]
    width = max(len(title) for title, _ in rows)
    notes = [line for line in lines if line.startswith("Note: ")]
    return "\n".join([*notes, *(f"{title:<{width}}  {text}" for title, text in rows)]) + "\n"


def assert_alike(shown, printed):
    """Times and errors near round-off differ between machines, and so may the order of such errors."""
    varying = r"in \S+ ms|exp\(.*?\)|jobs [\d, …]+ by"
    shown, printed = (re.sub(varying, "", text) for text in (shown, printed))
    assert NUMBER.sub("#", shown).split() == NUMBER.sub("#", printed).split()
    numbers = (
        [float(each.replace(",", "")) for each in NUMBER.findall(x)] for x in (shown, printed)
    )
    assert next(numbers) == pytest.approx(next(numbers), rel=0.1, abs=1e-9)


def run_command(line, command, request):
    program, *arguments = shlex.split(line)
    if program == "gmsh":
        launcher = Path(sys.executable).with_name("gmsh")
        subprocess.run([sys.executable, launcher, *arguments], check=True, capture_output=True)
        return ""
    figures = f"export.figures={IS_REFRESHING}"
    if "cluster=mine" not in arguments:
        assert command.status(*arguments, figures) == 0, command.errors
        return summary(command.printed)
    request.getfixturevalue("database")
    here = "cluster.interface=lo", "backend=skfem", figures
    process = command.start(*arguments, *here, prefix=request.getfixturevalue("slurm").prefix)
    printed, errors = process.communicate(timeout=250)
    assert process.returncode == 0, errors
    return summary(printed)


@pytest.mark.parametrize("name", ["study", "part", "flow", "cluster"])
def test_a_tutorial_prints_what_it_shows(name, command, capsys, request):
    page, names, printed = FOLDER / f"{name}.md", {}, ""
    text = refreshed = page.read_text()
    for piece in PIECE.finditer(text):
        label, language, body, picture = piece.groups()
        if picture:
            if label and IS_REFRESHING:
                shutil.copy(label, FOLDER / picture)
        elif label == "output" and IS_REFRESHING:
            before = refreshed[: len(refreshed) - len(text) + piece.start(3)]
            refreshed = before + printed + text[piece.end(3) :]
        elif label == "output":
            assert_alike(body, printed)
        elif label:
            Path(label).parent.mkdir(parents=True, exist_ok=True)
            Path(label).write_text(body)
        elif language == "python":
            exec(body, names)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = run_command(body, command, request)
    if IS_REFRESHING:
        page.write_text(refreshed)


def notebook_of(text):
    """Prose becomes Markdown cells, and Python becomes code cells. The outputs are left to run."""
    text = re.sub(r"(?s)<!-- \S+ -->\n(```text.*?```|!\[.*?\))\n", "", text)
    cells = []
    for place, part in enumerate(re.split(r"(?s)```python\n(.*?)```", text)):
        kind = {"cell_type": "code", "execution_count": None, "outputs": []}
        if source := re.sub(r"\n{3,}", "\n\n", part).strip():
            cell = kind if place % 2 else {"cell_type": "markdown"}
            cells.append(
                cell | {"id": str(place), "metadata": {}, "source": source.splitlines(True)}
            )
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


def test_the_notebook_is_the_flow_tutorial():
    expected = notebook_of((FOLDER / "flow.md").read_text())
    if IS_REFRESHING:
        (FOLDER / "flow.ipynb").write_text(
            json.dumps(expected, indent=1, ensure_ascii=False) + "\n"
        )
    assert json.loads((FOLDER / "flow.ipynb").read_text()) == expected
