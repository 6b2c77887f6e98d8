"""The tools. Each imports the numerical packages only when it runs, on the work's own thread."""

from .bayesian import Bayesian
from .beamforming import Beamforming
from .benchmark import Benchmark
from .build_stack import BuildStack
from .building_stats import BuildingStats
from .calibrate import Calibrate
from .calibrate_forest import CalibrateForest
from .capon import Capon
from .cloud_to_points import CloudToPoints
from .decompose_motion import DecomposeMotion
from .draw_section import DrawSection
from .filter_cloud import FilterCloud
from .fit_forest_height import FitForestHeight
from .forest_net import ForestNet
from .hyperlista import HyperLista
from .hyperlista_abt import HyperListaAbt
from .import_stack import ImportStack
from .m_sl1mmer import MSl1mmer
from .merge_clouds import MergeClouds
from .networks import NETWORK_TOOLS
from .non_local_cs import NonLocalCs
from .rasterise_cloud import RasteriseCloud
from .simulate_stack import SimulateStack
from .sl1mmer import Sl1mmer
from .stack_report import StackReport
from .svd_wiener import SvdWiener
from .tool import Tool
from .train_forest_network import TrainForestNetwork
from .train_network import TrainNetwork
from .wavelet_cs import WaveletCs

TOOLS: tuple[type[Tool], ...] = (
    ImportStack,
    BuildStack,
    SimulateStack,
    StackReport,
    Calibrate,
    CalibrateForest,
    Benchmark,
    Bayesian,
    HyperListaAbt,
    Sl1mmer,
    HyperLista,
    SvdWiener,
    *NETWORK_TOOLS,
    MSl1mmer,
    NonLocalCs,
    TrainNetwork,
    FilterCloud,
    MergeClouds,
    RasteriseCloud,
    BuildingStats,
    CloudToPoints,
    DecomposeMotion,
    Beamforming,
    Capon,
    WaveletCs,
    DrawSection,
    FitForestHeight,
    ForestNet,
    TrainForestNetwork,
)
