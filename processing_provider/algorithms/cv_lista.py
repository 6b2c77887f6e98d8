"""The ``cvlista`` tool."""

from ..translation import tr
from .network_inversion import NetworkInversion


class CvLista(NetworkInversion):
    """Inversion by complex-valued learned ISTA."""

    tool_id = "cvlista"
    method = "cv-lista"
    network = "CV-LISTA"
    title = tr("Invert with CV-LISTA")
    summary = tr(
        "Finds the height of up to three scatterers in each pixel with CV-LISTA, a network made for very "
        "small stacks. It estimates no motion. Without a model, it first trains one for the stack."
    )
