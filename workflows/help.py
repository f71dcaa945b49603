"""The text of `romkit --help`."""

import re
import textwrap
from importlib.resources import files

GROUPS = ("task", "problem", "sensors", "backend", "cluster", "experiment")


def help_text() -> str:
    """The help, with the choices and settings as the configuration files describe them."""
    conf, lines = files("romkit.conf"), []
    for group in GROUPS:
        lines.append(f"{group}=")
        for file in sorted((conf / group).iterdir(), key=lambda file: file.name):
            summary = re.search(r"# (?!@)(.*)", file.read_text("utf-8"))
            lines.append(f"  {file.name.removesuffix('.yaml'):<15} {summary[1] if summary else ''}")
    settings = (conf / "config.yaml").read_text("utf-8").partition("\n\n")[2]
    template = (files("romkit.workflows") / "help.txt").read_text("utf-8")
    return template.format(
        groups="\n".join(lines), settings=textwrap.indent(settings.rstrip(), "  ")
    ).rstrip()
