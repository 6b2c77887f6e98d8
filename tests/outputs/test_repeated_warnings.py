import pytest
from feedback_log import Log

import tomosar_plugin as ts
from tomosar_plugin.records.feedback import repeats_warnings, warnings_so_far


@repeats_warnings
def inner(*, feedback=None):
    feedback.warn("Second.")
    feedback.warn("First.")
    return warnings_so_far(feedback)


@repeats_warnings
def outer(error=None, *, feedback=None):
    feedback.warn("First.")
    seen = inner(feedback=feedback.part(0, 0.5))
    feedback.info("Done.")
    if error:
        raise error
    return seen


LISTED = "This run gave 2 warning(s):\n1. First.\n2. Second."


def test_only_the_outermost_task_repeats_and_nothing_is_warned_twice():
    log = Log()
    assert outer(feedback=log) == outer() == ("First.", "Second.")
    assert (log.warnings, log.infos) == (["First.", "Second."], ["Done.", LISTED])


@pytest.mark.parametrize(("error", "last"), [(ts.InputError, LISTED), (ts.CancelledError, "Done.")])
def test_a_failure_repeats_them_and_a_cancel_does_not(error, last):
    log = Log()
    with pytest.raises(error):
        outer(error("Stop."), feedback=log)
    assert log.infos[-1] == last
