"""The one way in which the plugin's own text is made translatable."""

from pathlib import Path

from qgis.core import QgsApplication
from qgis.PyQt.QtCore import QCoreApplication, QTranslator

TRANSLATIONS = Path(__file__).resolve().parents[1] / "resources" / "i18n"


def tr(text: str) -> str:
    """Return `text` in the user's language, if there is a translation."""
    return str(QCoreApplication.translate("TomoSAR", text))


def load_translator() -> "QTranslator | None":  # Quoted, so that an old Python can be told that it is.
    """Start translating into the language of QGIS, if its file is there. ``de`` also serves ``de_AT``."""
    translator = QTranslator()
    if not translator.load(f"tomosar_{QgsApplication.locale()}", str(TRANSLATIONS)):
        return None
    QCoreApplication.installTranslator(translator)
    return translator
