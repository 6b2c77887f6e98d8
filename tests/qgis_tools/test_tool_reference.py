import re

from qgis.core import QgsApplication

from scripts.build_zip import ROOT
from scripts.tool_reference import tool_reference

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_tool_reference_is_current():
    assert (ROOT / "docs/tools.md").read_text("utf-8") == tool_reference(), "Run 'make docs'."


def test_each_section_names_all_parameters_and_results_of_its_tool():
    sections = {part.split("`")[1]: part for part in tool_reference().split("\n### ")[1:]}
    titled = {part.splitlines()[0]: part for part in sections.values()}
    for name, part in sections.items():
        sections[name] += "".join(titled[base] for base in re.findall(r"and results of \[(.*?)\]", part))
    for tool in QgsApplication.processingRegistry().providerById("tomosar").algorithms():
        names = [each.name() for each in tool.parameterDefinitions() + tool.outputDefinitions()]
        assert [name for name in names if f"`{name}`" not in sections[tool.id()]] == []


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_in_the_manual_leads_somewhere():
    broken = []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert broken == []
