"""Runs the example of each public name, in a folder of its own that holds a demo city and a demo forest."""

import doctest
import inspect
import shutil

import pytest

import tomosar_plugin as ts

FUNCTIONS = [name for name in ts.__all__ if inspect.isfunction(getattr(ts, name))]


def examples(name):
    found = doctest.DocTestFinder().find(getattr(ts, name), name, globs={})
    return [docstring for docstring in found if docstring.examples]


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenes")
    city = ts.simulate_stack(folder / "city.tif", blocks=2)
    ts.invert(city, ts.default_search(city), folder / "city.laz")
    ts.simulate_stack(folder / "forest.tif", scene="forest", blocks=2)
    return folder


def test_every_public_function_has_an_example_that_states_a_result():
    stating = [name for name in FUNCTIONS for each in examples(name) for line in each.examples if line.want]
    assert sorted(set(FUNCTIONS) - set(stating)) == []


@pytest.mark.parametrize("name", [name for name in ts.__all__ if examples(name)])
def test_the_example_gives_what_it_states(name, scenes, tmp_path, monkeypatch):
    for index, docstring in enumerate(examples(name)):
        monkeypatch.chdir(shutil.copytree(scenes, tmp_path / str(index)))
        report = []
        runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
        assert not runner.run(docstring, out=report.append).failed, "".join(report)
