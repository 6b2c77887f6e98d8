"""Make an urban method ready for a geometry: check the search, tune, and set the thresholds."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tomosar_plugin.io.cache import cached
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, WarnOnce
from tomosar_plugin.records.search import Detection, Search
from tomosar_plugin.records.settings import checked_options
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.records.trained_model import Model
from tomosar_plugin.signal.feasibility import (
    check_kz,
    in_words,
    most_scatterers,
    search_space,
    warn_of_ambiguity,
)
from tomosar_plugin.signal.side_lobes import high_side_lobes
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.urban.bayesian import weigh_grades
from tomosar_plugin.urban.cfar import PILOT_FALSE_ALARM, NullTrials, Thresholds, depends_on_solver
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.urban.kz_groups import GroupFitter, KzGroups
from tomosar_plugin.urban.methods import method_named
from tomosar_plugin.urban.neighbours.windows import HALO
from tomosar_plugin.urban.networks.network import Network
from tomosar_plugin.urban.orders import OrderFitter
from tomosar_plugin.urban.pooled_detector import PooledDetector
from tomosar_plugin.urban.published import BicDetector
from tomosar_plugin.urban.solvers.solver import Settings, Solver
from tomosar_plugin.workflows.inversion.train_network import model_for, network_of
from tomosar_plugin.workflows.running.threads import map_tiles, one_blas_thread


@dataclass(frozen=True, eq=False)
class DetectorPlan:
    """A method with all that was tuned, trained and simulated for it. Another process can be sent it.

    Attributes:
        kz_samples: kz in rad/m at points spread over the scene, (points, images).
        days: When each image was taken, if that is known.
        search: The ranges to search.
        detection: How sure to be.
        orders: Fits every order, in the space of the scene's middle.
        method: The method's name.
        settings: The value of each of its options.
        trained: Its model, if it is a network.
        thresholds: Those for the false-alarm rate asked, and the pilot's.
        record: The settings for the provenance.
        neighbours: Whether the surfaces that pixels share then improve the method's scatterers.
        as_published: Whether BIC chooses among the solver's own candidates, and nothing else is sought.
    """

    kz_samples: Floats
    days: Floats | None
    search: Search
    detection: Detection
    orders: OrderFitter
    method: str
    settings: Settings
    trained: Model | None
    thresholds: tuple[Thresholds, ...]
    record: Mapping[str, Any]
    neighbours: bool = False
    as_published: bool = False

    @property
    def identity(self) -> tuple[object, ...]:
        """All that decides the scatterers of given pixels. The record names the model by its weights."""
        return self.kz_samples, self.record, self.thresholds, self.orders.extra_starts

    @property
    def halo(self) -> int:
        """How many pixels around a block the detector and the neighbours' step need."""
        return max(method_named(self.method).halo, HALO * self.neighbours)

    def detector(self, feedback: Feedback) -> GlrtDetector:
        """Return the method, ready to invert. Nothing is tuned, trained or simulated."""
        make_solver = partial(
            _solver, self.method, self.search, self.settings, self.trained, WarnOnce(feedback)
        )
        fitter = GroupFitter(self.orders, _kz_groups(self.kz_samples, self.search), make_solver, feedback)
        method, space, axes = method_named(self.method), self.orders.space, tuple(self.search.spans)
        asked, pilot = self.thresholds
        detector = (BicDetector if self.as_published else method.detector)(
            space,
            axes,
            self.detection,
            self.orders,
            fitter,
            method.solver.needs_noise,
            asked,
            pilot,
            self.days,
        )
        if isinstance(detector, PooledDetector):
            detector = replace(detector, settings=self.settings, feedback=WarnOnce(feedback))
        return detector


def prepare_detector(
    kz_samples: Floats,
    timing: Timing | None,
    search: Search,
    *,
    feedback: Feedback | None = None,
    **settings: Any,
) -> GlrtDetector:
    """Return a method ready to invert in this process. The arguments are those of `plan_detector`."""
    once = WarnOnce(feedback or Feedback())
    return plan_detector(kz_samples, timing, search, feedback=once, **settings).detector(once)


def plan_detector(
    kz_samples: Floats,
    timing: Timing | None,
    search: Search,
    *,
    method: str = "hyperlista-abt",
    detection: Detection | None = None,
    options: Mapping[str, float | None] | None = None,
    model: str | os.PathLike[str] | None = None,
    neighbours: bool = False,
    as_published: bool = False,
    extra_starts: bool = True,
    threads: int | None = 1,
    feedback: Feedback | None = None,
) -> DetectorPlan:
    """Make a method ready for a geometry. What takes time is seeded, and cached per geometry.

    Args:
        kz_samples: kz in rad/m at points spread over the scene, (points, images).
        timing: The dates and the wavelength. Needed only for motion.
        search: The ranges to search.
        method: The method's name.
        detection: How sure to be.
        options: The solver's options. Those left out, or None, are tuned or take their default.
        model: A network's model file. If None, a network is trained.
        neighbours: As in `invert`.
        as_published: As in `invert`.
        extra_starts: False leaves the solver with its own candidates only, to judge it.
        threads: How many cores may set the thresholds. All, if None. These do not depend on it.
        feedback: Takes messages and progress, and may cancel.
    """
    detection, feedback = detection or Detection(), WarnOnce(feedback or Feedback())
    _, solver, detector = method_named(method)
    _check_use(method, neighbours=neighbours, as_published=as_published)
    fixed, axes = checked_options(method, solver.options, options or {}), tuple(search.spans)
    network = network_of(method, search) if model is not None or issubclass(solver, Network) else None
    check_kz(kz_samples)
    kz_groups = _kz_groups(kz_samples, search)
    space = search_space(kz_groups.middle, timing, search)
    most = most_scatterers(space, detection.max_scatterers, feedback)
    _describe(space, axes, kz_groups, feedback)
    # BIC needs no thresholds but the pilot's, with which the noise is measured.
    false_alarm, starts = (
        PILOT_FALSE_ALARM if as_published else detection.false_alarm,
        extra_starts and not as_published,
    )
    orders = OrderFitter(space, most, max(false_alarm, PILOT_FALSE_ALARM), starts, high_side_lobes(space))
    trained = model_for(network, model, kz_samples, search, feedback.part(0, 0.8)) if network else None
    with one_blas_thread():
        settings = _tuned(solver, space, fixed, feedback.part(0, 0.4))
        thresholds = _thresholds(
            orders,
            _solver(method, search, settings, trained, feedback, space),
            detector,
            false_alarm,
            threads,
            feedback.part(0.8 if trained else 0.4, 1),
        )
    if as_published:
        feedback.warn(
            "As published, BIC chooses the number of scatterers, so the false-alarm rate does not apply and "
            "many points are false. Clutter that decorrelates, and scatterers that change, are not allowed "
            "for. Use it to compare methods, and switch it off to judge a building."
        )
    if settings:
        feedback.info(f"{method}: " + ", ".join(f"{name} {value:g}" for name, value in settings.items()))
    record: dict[str, Any] = {
        "method": method,
        "options": settings,
        "search": asdict(search),
        "detection": asdict(detection),
        "as_published": bool(as_published),
    }
    if neighbours:
        record["neighbours"] = True
    if trained:
        record["model"] = trained.record
    if timing and search.seasonal_mm:
        record["search"] = {**asdict(search), "seasonal_peak_day": timing.peak_day(search)}
    return DetectorPlan(
        kz_samples,
        timing.days if timing and not as_published else None,
        search,
        detection,
        orders,
        method,
        settings,
        trained,
        thresholds,
        record,
        bool(neighbours),
        bool(as_published),
    )


def _check_use(method: str, *, neighbours: bool, as_published: bool) -> None:
    """Refuse what a method cannot be asked for."""
    if neighbours and method_named(method).halo:
        raise InputError(
            f"{method} uses the neighbours in its own way. Leave neighbours off, or take another method."
        )
    if as_published and not method_named(method).can_be_as_published:
        raise InputError(
            f"{method} chooses its scatterers in a way of ours, so it cannot run as published. "
            "Leave that off, or take sl1mmer or another solver."
        )
    if as_published and neighbours:
        raise InputError(
            "As published, each pixel is inverted alone. Leave either that or the neighbours off."
        )


def _solver(
    method: str, search: Search, settings: Settings, trained: Model | None, feedback: Feedback, space: Space
) -> Solver:
    if trained:
        return network_of(method, search)(space, settings, feedback, trained)
    return method_named(method).solver(space, settings, feedback)


def _kz_groups(kz_samples: Floats, search: Search) -> KzGroups:
    return KzGroups(kz_samples, np.abs(search.height_m).max())


def _describe(space: Space, axes: tuple[str, ...], kz_groups: KzGroups, feedback: Feedback) -> None:
    cells = ", ".join(in_words(axis, cell) for axis, cell in zip(axes, space.resolution, strict=True))
    feedback.info(f"Rayleigh resolution of the {space.images} images: {cells}.")
    warn_of_ambiguity(space, axes, feedback)
    if not kz_groups.complete:
        feedback.warn(
            "kz differs so much from pixel to pixel that some scatterers may be missed. "
            "Invert smaller areas, or narrow the height range."
        )


def _key(space: Space) -> list[Any]:
    return [space.rates.tolist(), space.bounds.tolist()]


def _tuned(solver: type[Solver], space: Space, fixed: Settings, feedback: Feedback) -> dict[str, float]:
    if fixed.keys() == solver.options.keys():
        return dict(fixed)

    def tune() -> dict[str, float]:
        feedback.info(f"Tuning {solver.name} for this geometry. The result is kept for later runs.")
        return solver.tuned(space, fixed, feedback)

    return dict(cached("settings", [solver.name, fixed, _key(space)], tune, feedback))


def _thresholds(
    orders: OrderFitter,
    solver: Solver,
    detector: type[GlrtDetector],
    false_alarm: float,
    threads: int | None,
    feedback: Feedback,
) -> tuple[Thresholds, ...]:
    def simulate() -> list[Any]:
        feedback.info("Setting the detection thresholds by simulation. They are kept for later runs.")
        trials = NullTrials(orders, solver, weigh_grades if detector.averages else None, false_alarm)
        judged = map_tiles(partial(trials.judge, feedback=feedback), trials.batches, feedback, threads)
        found = trials.thresholds(list(judged), feedback)
        return [[each.strengths.tolist(), each.values.tolist()] for each in found]

    method = [detector.__name__, solver.identity] if detector.averages or depends_on_solver(orders) else None
    key = [_key(orders.space), orders.most, orders.extra_starts, false_alarm, method]
    return tuple(Thresholds(*np.array(tables)) for tables in cached("thresholds", key, simulate, feedback))
