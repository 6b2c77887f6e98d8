"""The ``cvsmgu`` tool."""

from ..translation import tr
from .network_inversion import NetworkInversion


class CvSmgu(NetworkInversion):
    """Inversion by a recurrent network of sparse minimal gated units."""

    tool_id = "cvsmgu"
    method = "cv-smgu"
    network = "CV-SMGU"
    title = tr("Invert with CV-SMGU")
    summary = tr(
        "Finds the height of up to three scatterers in each pixel with CV-SMGU, a gated recurrent network. "
        "It is built from its paper's description, and its equations may differ from the authors'. "
        "It estimates no motion. Without a model, it first trains one for the stack."
    )
