"""An upgrade must never reuse a kernel or a result of the code before it. Each case edits a real copy."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import grimp
import pytest

import tomosar_plugin
from tomosar_plugin.records.source_digest import imported_sources

PACKAGE = Path(tomosar_plugin.__file__).parent
PROBES = {
    "deep/__init__.py": "",
    "deep/gain.py": "GAIN = 2\n",
    "deep/layout.py": "from collections import namedtuple\nPair = namedtuple('Pair', 'first second')\n",
    "middle.py": """
from tomosar_plugin.deep import (
    gain,
)
from tomosar_plugin.deep.layout import Pair
from tomosar_plugin.signal.kernel import subroutine

@subroutine
def scaled(value):
    return gain.GAIN * Pair(value, 100).first
""",
    "top.py": """
from tomosar_plugin.middle import scaled
from tomosar_plugin.signal.kernel import kernel

@kernel
def answer(value):
    return scaled(value)
""",
    "unrelated.py": "NOTE = 1\n",
}
RUN = """
import json
from tomosar_plugin.io.cache import cached
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.top import answer

value, worked = answer(3), []
kept = cached("answers", "key", lambda: worked.append(1) or value, Feedback())
print(json.dumps([value, bool(answer.stats.cache_misses), kept, bool(worked)]))
"""


class Copy:
    def __init__(self, folder):
        self.folder, self.package = folder, folder / PACKAGE.name
        shutil.copytree(PACKAGE, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        (self.package / "deep").mkdir()
        for name, text in PROBES.items():
            (self.package / name).write_text(text)

    def edit(self, name, old, new):
        (self.package / name).write_text(PROBES[name].replace(old, new))

    def run(self):
        """Return the kernel's value and whether it was compiled, then the same of the kept result."""
        caches = {"NUMBA_CACHE_DIR": "kernels", "TOMOSAR_CACHE_DIR": "results"}
        environment = os.environ | {name: str(self.folder / each) for name, each in caches.items()}
        output = subprocess.check_output([sys.executable, "-B", "-c", RUN], cwd=self.folder, env=environment)
        return tuple(json.loads(output))


@pytest.fixture
def copy(tmp_path):
    copy = Copy(tmp_path)
    assert copy.run() == (6, True, 6, True)
    return copy


def test_the_same_code_reuses_both_and_an_unrelated_change_compiles_nothing(copy):
    assert copy.run() == (6, False, 6, False)
    copy.edit("unrelated.py", "1", "2")
    assert copy.run() == (6, False, 6, True)


def test_a_constant_or_a_layout_two_imports_away_renews_both(copy):
    copy.edit("deep/gain.py", "2", "5")
    assert copy.run() == (15, True, 15, True)
    copy.edit("deep/layout.py", "first second", "second first")
    assert copy.run() == (500, True, 500, True)


def test_another_release_of_a_package_renews_what_depends_on_it(copy):
    for package, compiles in (("llvmlite", True), ("PyWavelets", False)):
        record = copy.folder / f"{package}-99.0.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: {package}\nVersion: 99.0\n")
        assert copy.run() == (6, compiles, 6, True)


def test_the_digest_follows_every_import_that_a_parser_finds():
    def source(module):
        stem = PACKAGE.parent.joinpath(*module.split("."))
        return stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")

    graph = grimp.build_graph(PACKAGE.name, cache_dir=None)
    assert len(graph.modules) > 100
    for module in graph.modules:
        assert set(map(source, graph.find_upstream_modules(module))) <= imported_sources(source(module))
