"""A refused inversion names settings that do fit."""

import re
from types import SimpleNamespace

import pytest

import tomosar_plugin as ts
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.inversion.memory_needs import inversion_needs
from tomosar_plugin.workflows.running.budget import MB, memory_budget

STACK = SimpleNamespace(window=Window(0, 0, 4000, 4000), rows=4000, columns=4000, images=(), image_count=100)


def threads_within(memory_mb, tile_size):
    with memory_budget(memory_mb, 1, inversion_needs(STACK, tile_size, 5), Feedback()) as budget:
        return budget.threads


@pytest.mark.parametrize("memory_mb", [820, 900, 1200, 2000])
def test_the_refusal_names_the_largest_tile_size_that_fits(memory_mb):
    with pytest.raises(ts.InputError, match="would fit with a tile size") as refusal:
        threads_within(memory_mb, 1024)
    least_mb, side = map(int, re.search(r"least (\d+) MB.*size of (\d+)", str(refusal.value)).groups())
    assert threads_within(memory_mb, side) == threads_within(least_mb, 1024) == 1
    with pytest.raises(ts.InputError):
        threads_within(memory_mb, 2 * side)


def test_no_tile_size_is_named_if_none_fits():
    with pytest.raises(ts.InputError, match=r"leave it out\.$"):
        threads_within(300, 1024)


def test_the_halo_and_the_windows_are_counted():
    halo_mb = (266**2 - 256**2) * 8 * STACK.image_count / MB
    assert inversion_needs(STACK, 256, 5).thread_mb > inversion_needs(STACK, 256).thread_mb + halo_mb + 26
