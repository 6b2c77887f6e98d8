"""The tools of the urban networks."""

from .alista import Alista
from .cv_lista import CvLista
from .cv_smgu import CvSmgu
from .gamma_net import GammaNet

NETWORK_TOOLS = (CvLista, GammaNet, Alista, CvSmgu)
"""Choices are numbered in this order, so a new one goes last."""
