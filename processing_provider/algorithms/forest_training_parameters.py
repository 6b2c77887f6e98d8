"""The parameters that say how the forest network is trained."""

from typing import Any

from ..parameters import Call, Choice, Number, Parameter
from ..translation import tr
from .network_parameters import SEED, STEPS


def _ends(name: str, label: str, meaning: str) -> tuple[Number, Number]:
    text = f"{meaning} {tr('If not set, it follows the forest type.')}"
    return (
        Number(f"{name}_MIN", tr("{}: least").format(label), text, optional=True, advanced=True),
        Number(f"{name}_MAX", tr("{}: greatest").format(label), text, optional=True, advanced=True),
    )


_SETTINGS: dict[str, Parameter] = {
    "preset": Choice(
        "FOREST_TYPE",
        tr("Forest type"),
        tr("The forests to learn from. Automatic is boreal if the heights end by 40 m, and else mixed."),
        options={
            tr("Automatic"): None,
            tr("Boreal: canopy centre at 5 to 25 m"): "boreal",
            tr("Tropical: canopy centre at 10 to 45 m"): "tropical",
            tr("Mixed: canopy centre at 5 to 45 m"): "mixed",
        },
    ),
    "variant": Choice(
        "NETWORK",
        tr("Network"),
        tr("The first is more accurate. The second is the published network of Berenger et al."),
        options={tr("Correlation matrix and kz"): None, tr("Encoder-decoder"): "encoder-decoder"},
        advanced=True,
    ),
    "steps": STEPS,
    "seed": SEED,
}
_RANGES = {
    "ground_m": _ends("GROUND", tr("Ground height (m)"), tr("Above the stack's reference surface.")),
    "ground_width_m": _ends("GROUND_WIDTH", tr("Ground width (m)"), tr("The layer's standard deviation.")),
    "canopy_m": _ends("CANOPY", tr("Canopy centre (m)"), tr("Above the stack's reference surface.")),
    "canopy_width_m": _ends("CANOPY_WIDTH", tr("Canopy width (m)"), tr("The layer's standard deviation.")),
    "ground_share": _ends("GROUND_SHARE", tr("Ground's share of the power"), tr("From 0 to 1.")),
}
TRAINING_PARAMETERS = [*_SETTINGS.values(), *(end for ends in _RANGES.values() for end in ends)]


def read_training(call: Call) -> dict[str, Any]:
    """Return the options of ``forest-net`` that the user set."""
    ranges = {name: (low.read(call), high.read(call)) for name, (low, high) in _RANGES.items()}
    settings = call.read(_SETTINGS)
    if settings["seed"] == SEED.default:  # Beside a given model, the library refuses any setting.
        del settings["seed"]
    return settings | {name: ends for name, ends in ranges.items() if ends != (None, None)}
