"""Importance sampling for Pyro, with honest error bars."""

from pyro_is.errors import (
    ArgumentError,
    ArgumentTypeError,
    FactorisationError,
    FileFormatError,
    LoopWarning,
    MissingExtraError,
    PyroISError,
    PyroISWarning,
    ReliabilityWarning,
    SiteError,
    TooLargeError,
    UnknownSiteError,
    WeightError,
)
from pyro_is.guides.defensive import Defensive
from pyro_is.guides.flow import AutoFlow
from pyro_is.guides.mixture import AutoMixture
from pyro_is.guides.student_t import AutoStudentT
from pyro_is.infer.adaptive import AdaptiveSampler
from pyro_is.infer.annealed import AnnealedSampler
from pyro_is.infer.checking.report import GuideReport
from pyro_is.infer.fitter import Fit, GuideFitter
from pyro_is.infer.fitting.minimiser import History
from pyro_is.infer.guide_check import check_guide
from pyro_is.infer.importance import ImportanceSampler
from pyro_is.infer.integrals import expect, integrate
from pyro_is.infer.multiple import MultipleImportanceSampler
from pyro_is.infer.objective_comparison import ObjectiveComparison, compare_objectives
from pyro_is.infer.rare_events import RareEventEstimate, RareEventSampler
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.target import Target
from pyro_is.results.combination import Combination, combine
from pyro_is.results.diagnostics import Diagnostics, SiteDiagnosis
from pyro_is.results.estimate import Estimate
from pyro_is.results.item_samples import ItemSamples
from pyro_is.results.planning import Plan, plan
from pyro_is.results.provenance import Provenance, Stage
from pyro_is.results.streamed import StreamedEstimates
from pyro_is.results.summary import Summary
from pyro_is.results.weighted_samples import Resampled, WeightedSamples
from pyro_is.weights.convergence import Convergence
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.pareto import SmoothedWeights, psis
from pyro_is.workflow.calibration.calibrate import calibrate
from pyro_is.workflow.calibration.report import Calibration
from pyro_is.workflow.comparison import (
    ElpdComparison,
    EvidenceComparison,
    compare_elpd,
    compare_evidence,
    log_bayes_factor,
)
from pyro_is.workflow.draws.mcmc import from_mcmc
from pyro_is.workflow.evidence import Evidence, evidence
from pyro_is.workflow.export import to_arviz
from pyro_is.workflow.plots import (
    plot_calibration,
    plot_fit_history,
    plot_loo,
    plot_marginals,
    plot_report,
    plot_running_estimate,
    plot_site_variance,
    plot_weight_tail,
)
from pyro_is.workflow.prediction import predict
from pyro_is.workflow.reweighting import reweight
from pyro_is.workflow.sensitivity import Response, Sensitivity, sensitivity
from pyro_is.workflow.validation.cross_validation import loo
from pyro_is.workflow.validation.scores import LeaveOneOut, ScoredPoints

__version__ = "0.2.0"

__all__ = [
    "AdaptiveSampler",
    "AnnealedSampler",
    "ArgumentError",
    "ArgumentTypeError",
    "AutoFlow",
    "AutoMixture",
    "AutoStudentT",
    "Calibration",
    "Combination",
    "Convergence",
    "Defensive",
    "Diagnostics",
    "ElpdComparison",
    "Estimate",
    "Evidence",
    "EvidenceComparison",
    "FactorisationError",
    "FileFormatError",
    "Fit",
    "GuideFitter",
    "GuideReport",
    "History",
    "ImportanceSampler",
    "ItemSamples",
    "LeaveOneOut",
    "LoopWarning",
    "MissingExtraError",
    "MultipleImportanceSampler",
    "ObjectiveComparison",
    "Plan",
    "Proposal",
    "Provenance",
    "PyroISError",
    "PyroISWarning",
    "RareEventEstimate",
    "RareEventSampler",
    "ReliabilityWarning",
    "Resampled",
    "Response",
    "ScoredPoints",
    "Sensitivity",
    "SiteDiagnosis",
    "SiteError",
    "SmoothedWeights",
    "Stage",
    "StreamedEstimates",
    "Summary",
    "Target",
    "TooLargeError",
    "UnknownSiteError",
    "WeightError",
    "WeightedSamples",
    "calibrate",
    "check_guide",
    "combine",
    "compare_elpd",
    "compare_evidence",
    "compare_objectives",
    "effective_sample_size",
    "evidence",
    "expect",
    "from_mcmc",
    "integrate",
    "log_bayes_factor",
    "loo",
    "plan",
    "plot_calibration",
    "plot_fit_history",
    "plot_loo",
    "plot_marginals",
    "plot_report",
    "plot_running_estimate",
    "plot_site_variance",
    "plot_weight_tail",
    "predict",
    "psis",
    "reweight",
    "sensitivity",
    "to_arviz",
]
