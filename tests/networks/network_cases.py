"""The six-image geometry of the CV-LISTA paper, and what the networks' tests share."""

from pathlib import Path

import numpy as np
import pytest

import tomosar_plugin as ts
from benchmarks.geometries import SIX
from tomosar_plugin.urban.methods import NETWORKS
from tomosar_plugin.urban.networks.cv_lista import CvLista
from tomosar_plugin.urban.networks.gamma_net import GammaNet

KZ, SEARCH = SIX.rates[0], ts.Search((0, 60))
KNOWN_NOISE = ts.Detection(0.05, 2, 1.0)

both_networks = pytest.mark.parametrize("network", [CvLista, GammaNet])
every_network = pytest.mark.parametrize("network", NETWORKS.values())


def version_1(network):
    """A small model for `KZ` and heights of 0 to 22 m."""
    return Path(__file__).with_name(f"{network.name.replace('-', '_')}_version_1.npz")


def piecewise_linear(values, theta):
    """Equation 9 of the CV-LISTA paper."""
    size, phase = np.abs(values), np.exp(1j * np.angle(values))
    middle = theta[3] * (size - theta[0]) + theta[2] * theta[0]
    high = theta[4] * (size - theta[1]) + theta[3] * (theta[1] - theta[0]) + theta[2] * theta[0]
    return np.select([size <= theta[0], size <= theta[1]], [theta[2] * values, phase * middle], phase * high)


def gated_unit(weights, k, g, x):
    """The unit as the manual gives it."""
    gate, (s, sharpness, theta) = (
        np.tanh(np.abs(weights["f1"][k] @ g + weights["f2"][k] @ x)),
        weights["theta"][k],
    )
    c = (1 - gate) * x + gate * (weights["w1"][k] @ g + weights["w2"][k] @ (gate * x))
    return (
        s
        * (np.tanh(sharpness * (abs(c) + theta)) + np.tanh(sharpness * (abs(c) - theta)))
        * np.exp(1j * np.angle(c))
    )


def by_the_papers(model, g, floor=True):
    """One pixel's profile from a model's arrays alone. Heights count from the middle of its range."""
    kz, (low, high), atoms = (model.geometry[name] for name in ("kz_rad_m", "height_m", "atoms"))
    heights = ((np.arange(atoms) + 0.5) / atoms - 0.5) * (high - low)
    steering, x = np.exp(1j * np.outer(kz, heights)) / np.sqrt(len(kz)), np.zeros(atoms, complex)
    for k, theta in enumerate(model.weights["theta"]):
        if model.method == "cv-lista":
            x = piecewise_linear(model.weights["w1"][k] @ g + model.weights["w2"][k] @ x, theta)
        elif model.method == "cv-smgu":
            x = gated_unit(model.weights, k, g, x)
        elif model.method == "alista":
            x = x + model.weights["step"][k] * model.weights["w"].conj().T @ (g - steering @ x)
            x = np.maximum(np.abs(x) - theta, 0) * np.exp(1j * np.angle(x))
        else:
            stepped = x + model.weights["w"][k].conj().T @ (g - steering @ x)
            x, support = piecewise_linear(stepped, theta), np.argsort(-np.abs(stepped))[:2]
            x[support] = stepped[support]
    if floor and model.method == "alista":
        x += 0.001 * model.weights["w"].conj().T @ (g - steering @ x)
    return x
