"""Model-based fault detection and diagnosis on JAX. The names below are the whole public interface."""

from jaxfdd import plants
from jaxfdd.banks.likelihood import IMM, LikelihoodBank
from jaxfdd.banks.rmse import RMSEBank
from jaxfdd.campaigns.calibration import calibrate
from jaxfdd.campaigns.campaign import campaign
from jaxfdd.campaigns.comparison import Comparison, compare
from jaxfdd.campaigns.folder import load_campaign
from jaxfdd.campaigns.results import Campaign
from jaxfdd.campaigns.sweep import sweep
from jaxfdd.codegen.engines import engine
from jaxfdd.detectors.base import Detector
from jaxfdd.detectors.chi_square import ChiSquare
from jaxfdd.detectors.drift import DriftDetector
from jaxfdd.detectors.ewma import EWMA
from jaxfdd.detectors.exclusion import Exclusion
from jaxfdd.detectors.local_filters import LocalFilters
from jaxfdd.detectors.sequential import SPRT, FeedbackSPRT
from jaxfdd.detectors.signature_table import SignatureTable
from jaxfdd.detectors.symptoms import Symptom
from jaxfdd.diagnosability.check import Identifiability, check
from jaxfdd.diagnosis.diagnose import Diagnosis, diagnose
from jaxfdd.diagnosis.events import Event
from jaxfdd.errors import InputError, RunError, Status
from jaxfdd.filters.adaptive import StrongTracking
from jaxfdd.filters.base import Estimate, Filter
from jaxfdd.filters.decentralized import CovarianceIntersection, Federated
from jaxfdd.filters.gaussian import CKF, EKF, UKF, GaussianFilter
from jaxfdd.filters.moments import MomentRule, Moments, SigmaPointRule
from jaxfdd.filters.non_additive import NonAdditive
from jaxfdd.filters.observer import Observer
from jaxfdd.filters.parameters import ParameterEstimator
from jaxfdd.filters.particle import ParticleFilter
from jaxfdd.filters.smoother import smooth
from jaxfdd.filters.weighted_fusion import WeightedFusion
from jaxfdd.io.export import export
from jaxfdd.io.identifying import identify
from jaxfdd.io.linear_plants import load_plant, save_plant
from jaxfdd.io.logs import read_log
from jaxfdd.io.tunings import load_tuning, save_tuning
from jaxfdd.io.watch.watch import Watch
from jaxfdd.model.faults import ActuatorFault, Fault, ParameterFault, SensorFault, StateFault
from jaxfdd.model.logs.log import Log
from jaxfdd.model.plant import Plant
from jaxfdd.model.uncertainty import Uncertainty
from jaxfdd.model.variants.augment import augment
from jaxfdd.model.variants.discrete import discretise
from jaxfdd.model.variants.drift import augment_drift
from jaxfdd.model.variants.linear import from_system
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.monitor.priors import Priors
from jaxfdd.numerics.adaptive import Adaptive
from jaxfdd.numerics.functions import signed_sqrt
from jaxfdd.numerics.integrators import RK4, Euler, Integrator
from jaxfdd.prognosis.forecast import forecast
from jaxfdd.prognosis.forecaster import Forecaster
from jaxfdd.prognosis.results import Crossing, Forecast
from jaxfdd.reports import plots
from jaxfdd.reports.page import save_report
from jaxfdd.running.block import Block
from jaxfdd.running.clock import Gap
from jaxfdd.running.driver import run, run_batch
from jaxfdd.simulation.controllers import PID, Controller
from jaxfdd.simulation.injections import Dropout, Intermittent, Ramp, Step, Stuck, Uniform
from jaxfdd.simulation.scenario import Scenario
from jaxfdd.simulation.simulate import Simulation, simulate
from jaxfdd.tuning.identification import Identification
from jaxfdd.tuning.learnt_faults import learn_faults
from jaxfdd.tuning.results import Tuning
from jaxfdd.tuning.time_constants import tune_time_constant
from jaxfdd.tuning.tuning import tune

__version__ = "0.2.0"

__all__ = [
    "CKF",
    "EKF",
    "EWMA",
    "IMM",
    "PID",
    "RK4",
    "SPRT",
    "UKF",
    "ActuatorFault",
    "Adaptive",
    "Block",
    "Campaign",
    "ChiSquare",
    "Comparison",
    "Controller",
    "CovarianceIntersection",
    "Crossing",
    "Detector",
    "Diagnosis",
    "DriftDetector",
    "Dropout",
    "Estimate",
    "Euler",
    "Event",
    "Exclusion",
    "Fault",
    "Federated",
    "FeedbackSPRT",
    "Filter",
    "Forecast",
    "Forecaster",
    "Gap",
    "GaussianFilter",
    "Identifiability",
    "Identification",
    "InputError",
    "Integrator",
    "Intermittent",
    "LikelihoodBank",
    "LocalFilters",
    "Log",
    "MomentRule",
    "Moments",
    "Monitor",
    "NonAdditive",
    "Observer",
    "ParameterEstimator",
    "ParameterFault",
    "ParticleFilter",
    "Plant",
    "Priors",
    "RMSEBank",
    "Ramp",
    "RunError",
    "Scenario",
    "SensorFault",
    "SigmaPointRule",
    "SignatureTable",
    "Simulation",
    "StateFault",
    "Status",
    "Step",
    "StrongTracking",
    "Stuck",
    "Symptom",
    "Tuning",
    "Uncertainty",
    "Uniform",
    "Watch",
    "WeightedFusion",
    "augment",
    "augment_drift",
    "calibrate",
    "campaign",
    "check",
    "compare",
    "diagnose",
    "discretise",
    "engine",
    "export",
    "forecast",
    "from_system",
    "identify",
    "learn_faults",
    "load_campaign",
    "load_plant",
    "load_tuning",
    "plants",
    "plots",
    "read_log",
    "run",
    "run_batch",
    "save_plant",
    "save_report",
    "save_tuning",
    "signed_sqrt",
    "simulate",
    "smooth",
    "sweep",
    "tune",
    "tune_time_constant",
]
