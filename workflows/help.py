"""The text of `romkit --help`."""

import re
import textwrap
from importlib.resources import files

GROUPS = ("task", "problem", "sensors", "backend", "cluster", "experiment")


def help_text() -> str:
    """The help, with the choices and settings as the configuration files describe them."""
    lines = []
    for group in GROUPS:
        lines.append(f"{group}=")
        lines += [f"  {name:<15} {summary}" for name, summary in choices_of(group).items()]
    settings = (files("romkit.conf") / "config.yaml").read_text("utf-8").partition("\n\n")[2]
    template = (files(__package__) / "help.txt").read_text("utf-8")
    indented = textwrap.indent(settings.rstrip(), "  ")
    return template.format(groups="\n".join(lines), settings=indented).rstrip()


def choices_of(group: str) -> dict[str, str]:
    """Each built-in choice, with the first comment of its file."""
    return {
        file.name.removesuffix(".yaml"): re.findall(r"# (?!@)(.*)", file.read_text("utf-8"))[0]
        for file in sorted((files("romkit.conf") / group).iterdir(), key=lambda file: file.name)
    }
