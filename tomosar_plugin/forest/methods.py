"""The registry of forest methods."""

from tomosar_plugin.forest.beamforming import Beamforming
from tomosar_plugin.forest.capon import Capon
from tomosar_plugin.forest.estimator import Estimator
from tomosar_plugin.forest.network import ForestNet
from tomosar_plugin.forest.wavelet_cs import WaveletCs
from tomosar_plugin.records.errors import InputError

METHODS: dict[str, type[Estimator]] = {
    Beamforming.name: Beamforming,
    Capon.name: Capon,
    WaveletCs.name: WaveletCs,
    ForestNet.name: ForestNet,
}


def estimator_of(method: str) -> type[Estimator]:
    """Return the estimator that a `method` names."""
    if method not in METHODS:
        raise InputError(f"There is no forest method {method!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[method]
