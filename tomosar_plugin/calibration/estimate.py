"""The steps of a calibration, from candidates to the phase screens and the figures that judge them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from tomosar_plugin.calibration.aps import Residuals, ScaleTrials, without_own_phase
from tomosar_plugin.calibration.arcs import (
    SPARE_IMAGES,
    Arcs,
    PhaseFitter,
    difference_space,
    phase_noise,
    sensitivity,
)
from tomosar_plugin.calibration.datum import Reference, Tie, ground_drift, tie_to_reference
from tomosar_plugin.calibration.leakage import atmospheric_drift, unwrapped_rad, variance_rad2
from tomosar_plugin.calibration.local_motion import moving_locally, slow_motion_rad
from tomosar_plugin.calibration.network import Network, solve_network
from tomosar_plugin.calibration.ps import Candidates
from tomosar_plugin.calibration.seams import Seam, find_seam
from tomosar_plugin.calibration.smoothing import Scene, Smoother
from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, NoProgress
from tomosar_plugin.records.network_maps import NetworkMaps
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.records.side_by_side import Runner, both, in_turn
from tomosar_plugin.signal.feasibility import MOST_ATOMS
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import Space

_GROUND_SCALES = 2.0
"""The ground is followed at this multiple of the screen's scale, to spare its real relief."""
_MOST_JUDGED_POINTS = 4000


@dataclass(frozen=True)
class Calibration:
    """A phase screen, and how well it fits.

    Attributes:
        screen: The phase error of each image.
        smoothing_m: The standard deviation of the Gaussian that smoothed it.
        pixels: Row and column of the persistent scatterers, (points, 2).
        islands: The number of parts of the network that no arc connects.
        coherence_before: Median coherence of one scatterer fitted to each persistent scatterer.
        coherence_after: The same with the screen removed.
        residual_rad: Each image's root-mean-square phase that is left at the persistent scatterers.
        tie: How the reference point was used, if there is one.
        maps: What an inversion needs of the network. The velocity is that of the second axis, if any.
        seam: The clearest one, if any.
    """

    screen: PhaseScreen
    smoothing_m: float
    pixels: Integers
    islands: int
    coherence_before: float
    coherence_after: float
    residual_rad: Floats
    tie: Tie | None
    maps: NetworkMaps
    seam: Seam | None


def check_space(space: Space, names: Sequence[str]) -> None:
    """Refuse a search that cannot tell persistent scatterers from noise. `names` are those of its axes."""
    if space.images < space.axes + SPARE_IMAGES:
        raise InputError(
            f"Calibrating with a search of {', '.join(names)} needs at least {space.axes + SPARE_IMAGES} "
            f"images, and the stack has {space.images}. Add images, or leave motion out of the search."
        )
    if (atoms := matching_grid(difference_space(space)).size) > MOST_ATOMS:
        raise InputError(
            f"The search ranges need {atoms:,} trials for each arc, and the limit is {MOST_ATOMS:,}. "
            "Narrow them to the heights and motion that the scene has."
        )


def estimate_screen(
    candidates: Candidates,
    arcs: Arcs,
    space: Space,
    scene: Scene,
    feedback: Feedback,
    *,
    smoothing_m: float | None = None,
    follow_ground: bool = True,
    reference: Reference | None = None,
    seam_normals: Sequence[Floats] = (),
    run: Runner = in_turn,
) -> Calibration:
    r"""Estimate each image's atmospheric phase screen (APS) from a network of persistent scatterers.

    As in :cite:t:`ferretti_ps`, each arc between neighbours takes the difference in height and motion
    that maximises its temporal coherence,

    .. math:: \gamma = \Big\lvert \frac{1}{N} \sum_n
        e^{j (\Delta\varphi_n - k_{z,n} \Delta h - 4 \pi \Delta d_n / \lambda)} \Big\rvert.

    The arcs are integrated, and the phase that the points' height and motion leave is smoothed in space.

    Args:
        candidates: Pixels that may hold one steady scatterer.
        arcs: Those that `find_arcs` gives for them.
        space: The heights and motion that scatterers have.
        scene: The pixels that the screen must cover.
        feedback: For progress and cancelling.
        smoothing_m: The screen's scale. If None, cross-validation chooses it. It is raised to the finest
            that the scene's lattice holds.
        follow_ground: Whether the ground is at height zero everywhere, as it is over a DEM.
            Otherwise each island gets one offset, and keeps its relief.
        reference: The place that is still and has a known height. It overrules the ground of its island.
        seam_normals: The directions, in rows and columns, across which to look for a seam.
        run: Does the steps that are independent of each other.

    Raises:
        InputError: If too few candidates are stable, or none near the reference.
    """
    network = solve_network(candidates, arcs, space, scene, feedback.part(0, 0.3))
    if reference:
        reference = reference.among(network.candidates)
    pixels, places_m = network.points.pixels, scene.places_m(network.points.pixels)
    residuals = _residuals(network, scene, space)
    moving = moving_locally(places_m, residuals.phasors, feedback)
    network = network._replace(weights=network.weights * np.where(moving, 1e-4, 1))
    residuals = replace(residuals, weights=network.weights)
    feedback.step(0.4)
    trials = residuals.try_scales(feedback, run)
    smoothing_m = max(trials.best_m if smoothing_m is None else smoothing_m, scene.finest_scale_m)
    smoother, positions = Smoother(scene, pixels, smoothing_m, feedback), network.positions.copy()
    feedback.step(0.6)
    in_heights = tie = None
    if follow_ground:
        drift_m, in_heights = _drift(positions[:, 0], residuals, space, trials, smoothing_m, feedback, run)
        positions[:, 0] -= drift_m
    if reference:
        positions, tie = tie_to_reference(positions, network.islands, reference)
    network = network._replace(positions=positions)
    residuals = _residuals(network, scene, space)
    feedback.step(0.8)

    def finished() -> Calibration:
        whole, at_points = residuals.screen(smoother)
        screen = _without_slow_motion(whole, smoother, space)
        maps, coherences = both(
            run,
            lambda: _maps(network, scene, space, _air_rad(screen, smoother), in_heights, tie, feedback),
            lambda: _coherences(network.points, at_points, PhaseFitter(matching_grid(space), run)),
        )
        before, after = coherences
        screen = replace(screen, coherence_before=before, coherence_after=after)
        islands, left_rad = len(np.unique(network.islands)), _left_rad(residuals.phasors, at_points)
        return Calibration(screen, smoothing_m, pixels, islands, before, after, left_rad, tie, maps, None)

    calibration, seam = both(
        run, finished, lambda: find_seam(pixels, places_m, residuals.phasors, positions, space, seam_normals)
    )
    return replace(calibration, seam=seam)


def _left_rad(residuals: Complexes, screen: Complexes) -> Floats:
    """Return each image's root-mean-square phase that a screen leaves of (points, images)."""
    left_rad, present = np.angle(without_own_phase(residuals * screen.conj())), residuals != 0
    return np.asarray(np.sqrt(np.sum(left_rad**2 * present, axis=0) / np.maximum(present.sum(axis=0), 1)))


def _maps(
    network: Network,
    scene: Scene,
    space: Space,
    air_rad: Floats,
    in_heights: Floats | None,
    tie: Tie | None,
    feedback: Feedback,
) -> NetworkMaps:
    """Map the network's parts and velocity, and the atmosphere against each part's zero."""
    pixels, weights, places_m = network.points.pixels, network.weights, scene.places_m(network.points.pixels)
    islands, sizes = np.unique(network.islands, return_inverse=True, return_counts=True)[1:]
    parts = 1 + np.argsort(np.argsort(-sizes, kind="stable"))[islands]

    zeros_rad = np.array([air_rad[islands == island].mean(axis=0) for island in range(len(sizes))])
    if tie:
        zeros_rad[islands[tie.point]] = air_rad[tie.point]
    motion = variance_rad2(air_rad - zeros_rad[islands], space)
    height = motion if in_heights is None else in_heights

    tree = KDTree(places_m)
    near = Smoother(scene, pixels, float(np.median(tree.query(places_m, [6])[0])), feedback)
    velocity = network.positions[:, 1] if space.axes > 1 else np.zeros(len(pixels))
    values = near.on_nodes(np.column_stack([velocity, motion, height]), weights).T.reshape(3, *near.shape)
    nearest = tree.query(scene.places_m(np.moveaxis(np.indices(near.shape), 0, -1) * near.steps))[1]
    steps, part = map(int, near.steps), parts[nearest].astype(np.float32)
    return NetworkMaps(next(steps), next(steps), 0, 0, part, values[0], *np.sqrt(np.maximum(values[1:], 0)))


def _residuals(network: Network, scene: Scene, space: Space) -> Residuals:
    phasors = network.residual_phasors(space)
    return Residuals(scene, network.points.pixels, phasors, network.weights, network.cleanest_image)


def _air_rad(screen: PhaseScreen, smoother: Smoother) -> Floats:
    """Return the unwrapped screens at the points of the smoother that made them, (points, images)."""
    return smoother.at_points(unwrapped_rad(screen.phasors).reshape(len(screen.phasors), -1).T)


def _without_slow_motion(screen: PhaseScreen, smoother: Smoother, space: Space) -> PhaseScreen:
    nodes_rad = unwrapped_rad(screen.phasors).reshape(space.images, -1).T
    slow_rad = slow_motion_rad(nodes_rad - np.median(smoother.at_points(nodes_rad), axis=0), space)
    return replace(screen, phasors=screen.phasors * np.exp(-1j * slow_rad.T.reshape(screen.phasors.shape)))


def _drift(
    heights_m: Floats,
    residuals: Residuals,
    space: Space,
    trials: ScaleTrials,
    smoothing_m: float,
    feedback: Feedback,
    run: Runner,
) -> tuple[Floats, Floats]:
    """Return the ground's drift that belongs in the screen, and the variance that is left in the heights."""
    scatters_m = phase_noise(trials.coherence, space) * sensitivity(space)[0]

    def scatter_m(level_m: float) -> float:
        return float(np.interp(level_m, trials.scales_m, scatters_m))

    scene, pixels, scale_m = residuals.scene, residuals.pixels, _GROUND_SCALES * smoothing_m
    scales_m, quiet = (scale_m, trials.widest_useful_m), NoProgress(feedback)
    own, *wider = (Smoother(scene, pixels, each, feedback) for each in (smoothing_m, scale_m, 2 * scale_m))
    drift_m, air_rad = both(
        run,
        lambda: ground_drift(scene, pixels, heights_m, scales_m, scatter_m, quiet),
        lambda: _air_rad(residuals.screen(own)[0], own),
    )
    return atmospheric_drift(drift_m, air_rad, space, *wider)


def _coherences(points: Candidates, screen: Complexes, fitter: PhaseFitter) -> tuple[float, float]:
    some = slice(None, None, 1 + len(screen) // _MOST_JUDGED_POINTS)
    before, after = (
        float(np.median(fitter.fit(phasors[some], points.kz[some]).coherence))
        for phasors in (points.phasors, points.phasors * screen.conj())
    )
    return before, after
