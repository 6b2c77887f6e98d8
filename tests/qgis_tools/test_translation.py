import subprocess
from xml.etree import ElementTree
from zipfile import ZipFile

from scripts.build_zip import build_zip
from scripts.extract_strings import write_catalogue

GERMAN = {"Urban tomography": "Städtische Tomographie", "Diagnostics…": "Diagnose…"}


def test_extracted_texts_once_translated_reach_the_toolbox(in_new_qgis, tmp_path):
    ZipFile(build_zip(tmp_path)).extractall(tmp_path)
    path = tmp_path / "tomosar" / "resources" / "i18n" / "tomosar_de.ts"
    write_catalogue(path)
    catalogue = ElementTree.parse(path)
    for message in catalogue.iter("message"):
        if message.findtext("source") in GERMAN:
            message.find("translation").clear()
            message.find("translation").text = GERMAN[message.findtext("source")]
    catalogue.write(path, encoding="utf-8")
    write_catalogue(path)
    subprocess.run(["/usr/lib/qt5/bin/lrelease", path], check=True)
    said = in_new_qgis(f"""
from qgis.core import QgsSettings
QgsSettings().setValue("locale/overrideFlag", True)
QgsSettings().setValue("locale/userLocale", "de_AT")
sys.path.insert(0, {str(tmp_path)!r})
from tomosar import classFactory
from tomosar.processing_provider.translation import tr
plugin = classFactory(None)
plugin.initProcessing()
print(application.processingRegistry().algorithmById("tomosar:sl1mmer").group(), tr("Diagnostics…"))
plugin.unload()
print(tr("Diagnostics…"))
""")
    assert said.splitlines() == ["3. " + " ".join(GERMAN.values()), "Diagnostics…"]
