"""Write the tool reference from the tools' own help: ``python -m scripts.tool_reference docs/tools.md``."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from qgis.core import QgsApplication

from scripts.headless import start_plugin, start_qgis

_HEAD = """# Tools

<!-- Made by `make docs` from the tools' own help. Change that, not this file. -->

The tools are under **TomoSAR** in the Processing Toolbox. The [tutorial](tutorial.md) shows a first run, and
[Scripts and models](scripting.md) how to call them by the names below. A script gives a choice by its number.
A parameter that tools share is described once, and those marked * are under **Advanced** in the dialog.
"""


def tool_reference() -> str:
    """Return the page, in a QGIS that has the plugin."""
    from tomosar.processing_provider.algorithms import TOOLS
    from tomosar.processing_provider.algorithms.tool import GROUPS
    from tomosar.processing_provider.recipes import RECIPES

    provider = QgsApplication.processingRegistry().providerById("tomosar")
    names = [tool.tool_id for tool in TOOLS] + [recipe.model_id for recipe in RECIPES]
    tools = [provider.algorithm(name) for name in names]
    ids = sorted(GROUPS, key=lambda group: group == "models")
    groups = {GROUPS[group]: [tool for tool in tools if tool.groupId() == group] for group in ids}
    lines = [_HEAD, "| Group | Tools |", "|---|---|"]
    lines += [f"| {title} | {', '.join(map(_link, members))} |" for title, members in groups.items()]
    described: dict[str, str] = {}
    for title, members in groups.items():
        lines += ["", f"## {title}"]
        for index, tool in enumerate(members):
            base = next((other for other in members[:index] if _rows(other) <= _rows(tool)), None)
            lines += [line for block in _section(tool, base, described) for line in ("", block)]
    return "\n".join(lines) + "\n"


def _link(tool: Any) -> str:
    anchor = re.sub(r"[^\w\- ]", "", tool.displayName().lower()).replace(" ", "-")
    return f"[{tool.displayName()}](#{anchor})"


def _section(tool: Any, base: Any, described: dict[str, str]) -> Iterator[str]:
    """Yield a tool's paragraphs.

    Args:
        tool: The tool.
        base: An earlier tool that has nothing which this one lacks, or None. Nothing of it is repeated.
        described: A link to the tool under which each row stands.
    """
    told = {*_rows(base), *base.shortHelpString().splitlines()} if base else set()
    yield f"### {tool.displayName()}"
    yield f"`{tool.id()}`"
    yield " ".join(line for line in tool.shortHelpString().splitlines() if line not in told)
    if base:
        yield f"It has the use, parameters and results of {_link(base)}."
    rows, shared = [], dict[str, list[str]]()
    for parameter in tool.parameterDefinitions():
        if (row := _row(parameter)) not in described:
            described[row] = _link(tool)
            rows.append(row)
        elif row not in told:
            shared.setdefault(described[row], []).append(f"`{parameter.name()}`")
    if rows:
        yield "\n".join(["| Parameter | Label | Default | Meaning |", "|---|---|---|---|", *rows])
    if shared:
        yield "\n".join(f"- As in {link}: {', '.join(names)}" for link, names in shared.items())
    if results := [result for result in _results(tool) if result not in told]:
        yield f"Further results: {', '.join(results)}."


def _rows(tool: Any) -> set[str]:
    return {*map(_row, tool.parameterDefinitions()), *_results(tool)}


def _results(tool: Any) -> list[str]:
    further = [each for each in tool.outputDefinitions() if not tool.parameterDefinition(each.name())]
    return [f"`{each.name()}` ({each.description()})" for each in further]


def _row(parameter: Any) -> str:
    advanced = "*" if parameter.flags() & parameter.Flag.FlagAdvanced else ""
    meaning = parameter.help()
    if parameter.type() == "enum":
        meaning += "".join(f"<br>{index}: {option}" for index, option in enumerate(parameter.options()))
    cells = f"`{parameter.name()}`{advanced}", parameter.description(), _default(parameter), meaning
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _default(parameter: Any) -> str:
    value = parameter.defaultValue()
    if isinstance(value, list):
        return ", ".join(map(str, value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return f"{value:g}"
    return str(value or ("" if parameter.flags() & parameter.Flag.FlagOptional else "required"))


def main(page: Path) -> None:
    """Start QGIS in a scratch profile and write the page."""
    with TemporaryDirectory() as profiles:
        application = start_qgis(Path(profiles))
        plugin = start_plugin()
        page.write_text(tool_reference(), encoding="utf-8")
        plugin.unload()
        application.exitQgis()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
