"""How a stack's images differ from date to date: in gain, which is levelled, and in what they cover."""

from dataclasses import replace

import numpy as np

from tomosar_plugin.calibration.gains import estimate_gains_db
from tomosar_plugin.io.stack.bands import OpenFiles
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.stacks.stack_health import sample_patches

_FAR_OFF_DB = 6.0
_NOTABLE_SHARE = 0.01
_MOST_NAMED = 6
_SAMPLED_ROWS = 40


def levelled(
    stack: Stack,
    feedback: Feedback | None = None,
    *,
    wanted: bool = True,
    files: OpenFiles | None = None,
) -> Stack:
    """Return the stack with its gains, estimated if it has none, and report them.

    The sample is spread over the whole images, so an area of interest does not change the gains.
    Readers that share `files` need not decode it again.
    """
    if not wanted:
        return replace(stack, gains_db=(0.0,) * stack.image_count)
    if stack.gains_db is None:
        with StackReader(stack, files) as reader:
            patches = sample_patches(Window(0, 0, stack.rows, stack.columns), stack.image_count)
            amplitudes = np.hstack([np.abs(reader.stored.read(patch)) for patch in patches]).T
        stack = replace(stack, gains_db=tuple(estimate_gains_db(amplitudes).round(3).tolist()))
    if feedback and stack.gains_db and any(stack.gains_db):
        gains_db = np.array(stack.gains_db)
        feedback.info(
            f"The gains differ, from {gains_db.min():+.1f} dB on {stack.label(int(gains_db.argmin()))} "
            f"to {gains_db.max():+.1f} dB on {stack.label(int(gains_db.argmax()))}. They are levelled."
        )
        if far := named_dates(
            stack, np.abs(gains_db) > _FAR_OFF_DB, [f"{each:+.0f} dB" for each in gains_db]
        ):
            feedback.warn(
                f"The gain is far off on {far}. It is levelled, but check that such an image is of the same "
                "polarisation and mode as the others, or exclude its date."
            )
    return stack


def coverage(samples: Complexes) -> Integers:
    """Return how many of (pixels, images) have each image, and last how many have any."""
    present = samples != 0
    return np.append(present.sum(axis=0), present.any(axis=1).sum())


def sampled_coverage(stack: Stack, feedback: Feedback) -> Floats:
    """Return the share of the pixels with data that each image covers, along a few rows."""
    window, counts = stack.window, np.zeros(stack.image_count + 1, int)
    with StackReader(stack) as reader:
        for row in np.unique((np.arange(_SAMPLED_ROWS) + 0.5) * window.rows // _SAMPLED_ROWS):
            feedback.check()
            counts += coverage(
                reader.stored.read(Window(window.row + int(row), window.column, 1, window.columns)).T
            )
    warn_of_coverage(stack, counts, feedback)
    return np.asarray(counts[:-1] / max(counts[-1], 1))


def warn_of_coverage(stack: Stack, counts: Integers, feedback: Feedback) -> None:
    """Name the dates that are partly empty, from the sum of `coverage` over the scene."""
    empty = 1 - counts[:-1] / counts[-1] if counts[-1] else np.zeros(stack.image_count)
    if dates := named_dates(stack, empty > _NOTABLE_SHARE, [f"{share:.0%} empty" for share in empty]):
        feedback.warn(
            f"Some pixels lack the image of {dates}. A pixel that has at least half of the dates is used "
            "with those, and any other is left out. If an image should be whole, process it again."
        )


def named_dates(stack: Stack, chosen: Flags, remarks: list[str]) -> str:
    """Return the first few of the chosen dates, each with its remark, for a message."""
    names = [f"{stack.label(int(index))} ({remarks[index]})" for index in np.flatnonzero(chosen)]
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
