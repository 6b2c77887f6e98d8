"""The registry of urban methods."""

from tomosar_plugin.records.errors import InputError
from tomosar_plugin.urban.bayesian import Bayesian
from tomosar_plugin.urban.networks.cv_lista import CvLista
from tomosar_plugin.urban.networks.gamma_net import GammaNet
from tomosar_plugin.urban.solvers.hyperlista import HyperLista
from tomosar_plugin.urban.solvers.hyperlista_abt import HyperListaAbt
from tomosar_plugin.urban.solvers.sl1mmer import Sl1mmer
from tomosar_plugin.urban.solvers.solver import Solver
from tomosar_plugin.urban.solvers.svd_wiener import SvdWiener

METHODS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (HyperListaAbt, Sl1mmer, Bayesian, HyperLista, SvdWiener, CvLista, GammaNet)
}


def solver_of(method: str) -> type[Solver]:
    """Return the solver that a `method` names."""
    if method not in METHODS:
        raise InputError(f"There is no urban method {method!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[method]
