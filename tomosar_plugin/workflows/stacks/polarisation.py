"""Tell the user which polarisation is used by work that needs only one."""

from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import Stack


def report_polarisation(stack: Stack, feedback: Feedback) -> None:
    """Name the first polarisation of a stack that has several, and say how to choose another."""
    if stack.other_images:
        feedback.info(
            f"Of the polarisations {', '.join(stack.polarisations)}, this uses {stack.polarisations[0]}. "
            'For another, run "Import stack" (import_stack) on the layer with that polarisation.'
        )
