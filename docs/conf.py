"""How Sphinx builds the manual, the API reference and the bibliography. `make docs` runs it."""

import pkgutil
import re
import sys
from importlib import import_module
from pathlib import Path

from docutils.nodes import Node
from numba.extending import is_jitted
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

sys.path.insert(0, str(Path(__file__).parents[1]))

project = "TomoSAR for QGIS"
release = import_module("tomosar_plugin").__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.bibtex"]

default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
python_maximum_signature_line_length = 90
python_use_unqualified_type_names = True
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

bibtex_bibfiles = ["references.bib"]
bibtex_default_style = "plain"
bibtex_reference_style = "author_year"
myst_heading_anchors = 3

html_theme = "furo"
html_show_copyright = False


class AutoPackage(SphinxDirective):
    """``.. autopackage:: NAME`` gives a section to each of a package's modules, so a new method is in it."""

    required_arguments = 1

    def run(self) -> list[Node]:
        """Return the sections."""
        package = import_module(self.arguments[0])
        names = [module.name for module in pkgutil.iter_modules(package.__path__) if not module.ispkg]
        text = "".join(
            f"{name}\n{'~' * len(name)}\n\n.. automodule:: {package.__name__}.{name}\n\n" for name in names
        )
        return self.parse_text_to_nodes(text, allow_section_headings=True)


def _short_array_types(*event: str | None) -> tuple[str | None, ...]:
    """Return a signature and its return type with ``ndarray[floating]`` for numpy's long spelling of it."""
    array = r"ndarray\[.*?, ~?numpy\.dtype\[~?numpy\.([a-z]+\d*)_?(\[[^\]]*\])?\]\]"
    return tuple(text and re.sub(array, r"ndarray[\1]", text) for text in event[-2:])


def setup(app: Sphinx) -> None:
    """Add the directive, shorten the types, and leave out the compiled kernels."""
    app.add_directive("autopackage", AutoPackage)
    app.connect("autodoc-process-signature", _short_array_types)
    app.connect("autodoc-skip-member", lambda _app, _kind, _name, member, *_: is_jitted(member) or None)
