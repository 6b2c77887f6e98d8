"""A trained network, with what it was trained for and how the training went."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.records.arrays import Floats, Integers

Weights = Mapping[str, NDArray[Any]]
"""Real or complex arrays, by name."""


class LossCurve(NamedTuple):
    """The loss at intervals during training.

    Attributes:
        steps: How many steps had been taken, from 0.
        training: The mean loss of the batches since the point before.
        validation: The loss on examples that are never trained on.
    """

    steps: Integers
    training: Floats
    validation: Floats


@dataclass(frozen=True, eq=False)
class Model:
    """All that a model file holds.

    Attributes:
        method: The name of the method that runs it.
        weights: What was learned.
        geometry: JSON values that say which stacks it fits. The method gives them their meaning.
        training: JSON values that say how it was trained.
        losses: How the training went.
    """

    method: str
    weights: Weights
    geometry: Mapping[str, Any]
    training: Mapping[str, Any]
    losses: LossCurve

    @property
    def digest(self) -> str:
        """A name for these very weights."""
        parts = (np.ascontiguousarray(self.weights[name]).tobytes() for name in sorted(self.weights))
        return hashlib.sha256(b"".join(parts)).hexdigest()[:16]

    @property
    def record(self) -> dict[str, Any]:
        """What an output's provenance says of it."""
        return {"digest": self.digest, **self.training}
