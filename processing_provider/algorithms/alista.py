"""The ``alista`` tool."""

from ..translation import tr
from .network_inversion import NetworkInversion


class Alista(NetworkInversion):
    """Inversion by learned ISTA with analytic weights."""

    tool_id = "alista"
    method = "alista"
    network = "ALISTA"
    title = tr("Invert with the ALISTA network")  # The toolbox sorts by title, and bayesian must come first.
    summary = tr(
        "Finds the height of up to three scatterers in each pixel with ALISTA, a network that computes its "
        "weights and learns only a step and a threshold for each layer. It estimates no motion. Without a "
        "model, it first trains one for the stack."
    )
