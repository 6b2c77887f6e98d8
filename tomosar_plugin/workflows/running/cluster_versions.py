"""Refuse a cluster whose software differs from ours."""

from collections.abc import Mapping, Sequence
from typing import Any

from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.version import VERSION
from tomosar_plugin.workflows.running.cluster_link import ClusterLink, on_worker

_AGREEING_PARTS = {"python": 2, "dask": 3, "distributed": 3, "numpy": 1}
"""How many parts of a version must agree for one process to read what another sends."""


def check_versions(link: ClusterLink, workers: Sequence[str]) -> None:
    """Raise `InputError` if the scheduler or one of these workers cannot work with this process."""
    found = link.ask(link.client.get_versions)
    _compare(f"scheduler {link.address}", found["scheduler"], found["client"], ("dask", "distributed"))
    for worker, theirs in found["workers"].items():
        _compare(f"worker {worker}", theirs, found["client"], tuple(_AGREEING_PARTS))
    probe = on_worker("records.version:VERSION")
    answers = link.ask(lambda: link.client.run(probe, workers=list(workers), on_error="return"))
    for worker, answer in answers.items():
        # An OSError is a worker that has left, whose tiles go to the others.
        if answer != VERSION and not isinstance(answer, OSError):
            fault = f"has TomoSAR {answer}" if isinstance(answer, str) else f"has no TomoSAR ({answer})"
            raise InputError(
                f"The Dask worker {worker} {fault}, but this computer has version {VERSION}. "
                "Install that version on every worker, and start them again."
            )


def _compare(who: str, theirs: Mapping[str, Any], ours: Mapping[str, Any], names: Sequence[str]) -> None:
    for name in names:
        there, here = (str(side["packages"].get(name) or "missing") for side in (theirs, ours))
        if there.split(".")[: _AGREEING_PARTS[name]] != here.split(".")[: _AGREEING_PARTS[name]]:
            raise InputError(
                f"On the Dask {who}, {name} is {there}, but on this computer it is {here}. "
                "Install the same version on both, and start the cluster again."
            )
