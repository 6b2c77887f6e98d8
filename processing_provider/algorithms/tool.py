"""What every tool shares."""

from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any, ClassVar

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingOutputDefinition,
)
from qgis.PyQt.QtGui import QIcon

from tomosar_plugin import TomoSARError

from ..dependencies import installation_advice
from ..manual import help_url
from ..parameters import Call, Parameter
from ..run_warnings import warnings_repeated
from ..translation import tr

GROUPS = {
    "models": tr("Models"),
    "stacks": tr("Stacks"),
    "urban": tr("Urban tomography"),
    "city": tr("City products"),
    "forest": tr("Forest tomography"),
}
"""In the order of the work."""
MOTION_WORDS = tr("ground motion,subsidence,deformation,displacement,settlement,uplift")
"""What people search for when they want any tool that measures motion."""

Results = Mapping[str, tuple[Callable[..., QgsProcessingOutputDefinition], str]]


def group_title(group_id: str) -> str:
    """Return a group's name in the toolbox, which sorts by it."""
    title = f"{list(GROUPS).index(group_id) + 1}. {GROUPS[group_id]}"
    return tr("{title}: start here").format(title=title) if group_id == "models" else title


def help_html(paragraphs: Sequence[str]) -> str:
    """Return plain paragraphs as the help beside a dialog. QGIS makes a paragraph of each line."""
    return "\n".join(escape(paragraph, quote=False) for paragraph in paragraphs)


class Tool(QgsProcessingAlgorithm):
    """A Processing algorithm made from a description and one `perform` method.

    Attributes:
        tool_id: The frozen name after ``tomosar:``.
        title: The name in the toolbox.
        group_id: A key of `GROUPS`.
        about: The help, as paragraphs of plain text. The first is the tooltip.
        keywords: Comma-separated words by which a search finds the tool.
        needs: The names of the packages of `EXTRAS` without which it cannot run.
        further_outputs: The kind and label of each result that is not a parameter, by name.
    """

    tool_id: ClassVar[str]
    title: ClassVar[str]
    group_id: ClassVar[str]
    about: ClassVar[Sequence[str]]
    keywords: ClassVar[str] = ""
    needs: ClassVar[Sequence[str]] = ()
    further_outputs: ClassVar[Results] = {}

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        raise NotImplementedError

    def perform(self, call: Call) -> dict[str, Any]:
        """Read the parameters, pass the work to `run_on_thread`, and return the results by name."""
        raise NotImplementedError

    def name(self) -> str:
        """Return the frozen name."""
        return self.tool_id

    def displayName(self) -> str:
        """Return the name in the toolbox."""
        return self.title

    def groupId(self) -> str:
        """Return the group's id."""
        return self.group_id

    def group(self) -> str:
        """Return the group's name."""
        return group_title(self.group_id)

    def tags(self) -> list[str]:
        """Return the words by which a search finds the tool."""
        return [
            word.strip() for word in f"{tr('sar,insar,radar,tomography')},{self.keywords}".split(",") if word
        ]

    def icon(self) -> QIcon:
        """Return the provider's icon."""
        return self.provider().icon() if self.provider() else super().icon()

    def shortDescription(self) -> str:
        """Return the tooltip."""
        return self.about[0]

    def shortHelpString(self) -> str:
        """Return the help beside the dialog."""
        return help_html(self.about)

    def helpUrl(self) -> str:
        """Return what the Help button opens."""
        return help_url(self.title)

    def createInstance(self) -> "Tool":
        """Return a new tool of this kind."""
        return type(self)()

    def canExecute(self) -> tuple[bool, str]:
        """Return whether the packages are there, and what to install if not."""
        advice = installation_advice(self.needs)
        return not advice, advice

    def initAlgorithm(self, configuration: dict[str, Any] | None = None) -> None:
        """Describe the parameters and results to QGIS."""
        for parameter in self.parameters():
            self.addParameter(parameter.definition())
        for name, (kind, label) in self.further_outputs.items():
            self.addOutput(kind(name, label))

    def processAlgorithm(
        self,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback | None,
    ) -> dict[str, Any]:
        """Run the tool. A refusal by the library reaches the user as a message, with no traceback."""
        feedback = feedback or QgsProcessingFeedback()
        try:
            with warnings_repeated(feedback):
                return self.perform(Call(self, parameters, context, feedback))
        except (TomoSARError, OSError) as error:
            raise QgsProcessingException(str(error)) from None
