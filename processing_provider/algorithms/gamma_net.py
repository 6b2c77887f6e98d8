"""The ``gammanet`` tool."""

from ..translation import tr
from .network_inversion import NetworkInversion


class GammaNet(NetworkInversion):
    """Inversion by learned ISTA with coupled weights and support selection."""

    tool_id = "gammanet"
    method = "gamma-net"
    network = "gamma-Net"
    title = tr("Invert with gamma-Net")
    summary = tr(
        "Finds the height of up to three scatterers in each pixel with gamma-Net, a network with fewer "
        "weights than CV-LISTA. It estimates no motion. Without a model, it first trains one for the stack."
    )
