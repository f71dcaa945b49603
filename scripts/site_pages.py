"""MkDocs' hooks: the README becomes the home page, and the docstrings follow the tables of the API."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import romkit

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    for name, source in [("index.md", "README.md"), ("contributing.md", "CONTRIBUTING.md")]:
        text = (ROOT / source).read_text("utf-8")
        text = text.replace("](docs/", "](").replace("](CONTRIBUTING.md", "](contributing.md")
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    rows = re.findall(r"(?m)^\| `(\w+)(.*)$", markdown)
    linked = re.sub(
        r"(?m)^\| (`(\w+).*?`)", lambda row: f"| [{row[1]}](#{_path(row[2])})", markdown
    )
    return "\n\n".join([linked, "## Each name in full", *(_entry(*row) for row in rows)])


def _path(name):
    """Where its source is. In the checkout, romkit.workflows is a folder of its own."""
    return f"{getattr(romkit, name).__module__.replace('romkit.workflows', 'workflows')}.{name}"


def _entry(name, rest):
    """Of a class, the methods and properties that its row lists. Its docstring has the fields."""
    cells = rest.split(" | ")
    listed = re.findall(r"`(\w+)", cells[2]) if len(cells) > 2 else []
    fields = getattr(getattr(romkit, name), "__dataclass_fields__", ())
    members = [each for each in listed if each not in fields]
    options = f"members: {members}\n      inherited_members: {members}"
    return f"::: {_path(name)}\n    options:\n      {options}"
