"""The registry of urban methods."""

from collections.abc import Mapping
from typing import NamedTuple

from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.settings import Option
from tomosar_plugin.urban.bayesian import BayesianDetector, RoughL1
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.urban.m_sl1mmer import MSl1mmer
from tomosar_plugin.urban.networks.alista import Alista
from tomosar_plugin.urban.networks.cv_lista import CvLista
from tomosar_plugin.urban.networks.cv_smgu import CvSmgu
from tomosar_plugin.urban.networks.gamma_net import GammaNet
from tomosar_plugin.urban.networks.network import Network
from tomosar_plugin.urban.non_local_cs import NonLocalCs
from tomosar_plugin.urban.solvers.hyperlista import HyperLista
from tomosar_plugin.urban.solvers.hyperlista_abt import HyperListaAbt
from tomosar_plugin.urban.solvers.sl1mmer import Sl1mmer
from tomosar_plugin.urban.solvers.solver import Solver
from tomosar_plugin.urban.solvers.svd_wiener import SvdWiener


class Method(NamedTuple):
    """What users ask for by name: a detector, and the solver that gives it candidates."""

    name: str
    solver: type[Solver]
    detector: type[GlrtDetector] = GlrtDetector

    @property
    def options(self) -> Mapping[str, Option]:
        """What users may set."""
        return self.solver.options

    @property
    def halo(self) -> int:
        """How many pixels around a block its detector needs. 0 if it inverts each pixel alone."""
        return int(getattr(self.detector, "halo", 0))

    @property
    def can_be_as_published(self) -> bool:
        """Whether it is a solver and nothing more, so that its paper's choice of order can replace ours."""
        return self.detector is GlrtDetector

    @property
    def needs_footprints(self) -> bool:
        """Whether it groups pixels by the walls of buildings."""
        return issubclass(self.detector, MSl1mmer)


METHODS = {
    method.name: method
    for method in (
        Method(HyperListaAbt.name, HyperListaAbt),
        Method(Sl1mmer.name, Sl1mmer),
        Method("bayesian", RoughL1, BayesianDetector),
        Method(HyperLista.name, HyperLista),
        Method(SvdWiener.name, SvdWiener),
        Method(CvLista.name, CvLista),
        Method(GammaNet.name, GammaNet),
        Method(Alista.name, Alista),
        Method(CvSmgu.name, CvSmgu),
        Method("m-sl1mmer", Sl1mmer, MSl1mmer),
        Method("non-local-cs", Sl1mmer, NonLocalCs),
    )
}


PIXEL_METHODS = tuple(name for name, method in METHODS.items() if not method.halo)
"""Those that invert each pixel alone, and so need no image."""

NETWORKS = {name: method.solver for name, method in METHODS.items() if issubclass(method.solver, Network)}
"""Those that are trained, and estimate height alone."""


def method_named(name: str) -> Method:
    """Return a method of the registry."""
    if name not in METHODS:
        raise InputError(f"There is no urban method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name]


def pixel_method_named(name: str) -> Method:
    """Return a method that can invert pixels that make no image."""
    if method_named(name).halo:
        raise InputError(
            f"{name} uses each pixel's neighbours in the image, and these pixels have none. "
            "Invert a stack with it, or take sl1mmer, which it is for a pixel alone."
        )
    return METHODS[name]
