"""Robust Kalman and particle filtering.

Everything public is listed in ``__all__``; R's robKalman is in `kalmanlib.robkalman`.
"""

from pkgutil import resolve_name as _resolve_name
from typing import TYPE_CHECKING, Any

from kalmanlib._errors import (
    CalibrationError,
    ConvergenceWarning,
    DegeneracyWarning,
    InputError,
    KalmanlibWarning,
    RejectionWarning,
    SpacingWarning,
)
from kalmanlib._estimation.autoregression import RobustAR, robust_ar
from kalmanlib._estimation.disturbances import Disturbances
from kalmanlib._estimation.em import fit_em
from kalmanlib._estimation.fit import fit
from kalmanlib._estimation.fitted import Fit
from kalmanlib._estimation.fitted_series import FittedSeries
from kalmanlib._estimation.regression import recursive_ar, recursive_regression
from kalmanlib._estimation.simplex import (
    ComponentSelection,
    LikelihoodFit,
    maximize_likelihood,
    select_components,
)
from kalmanlib._estimation.summary import Summary
from kalmanlib._files.datasets import load_dataset
from kalmanlib._files.models import load_model, save_model
from kalmanlib._formats import old_pickles as _old_pickles
from kalmanlib._formats import pickles as _pickles
from kalmanlib._linear.continuous import ContinuousModel
from kalmanlib._linear.correction import Correction, CorrectionStep
from kalmanlib._linear.covariances import SteadyState
from kalmanlib._linear.forecast import Forecast
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.online import Estimate, Stream, Verdict
from kalmanlib._linear.psi import HampelPsi, HuberPsi, Psi, TukeyPsi
from kalmanlib._linear.results import FilterResult, SmoothResult
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.acm import ACM, ACM2
from kalmanlib._linear.rules.huber import Huber
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._linear.rules.mixture import Mixture
from kalmanlib._linear.rules.reweighted import Reweighted
from kalmanlib._linear.rules.ric import RIC
from kalmanlib._linear.rules.rls import RLS, RLSIO
from kalmanlib._linear.rules.switching import Switching
from kalmanlib._linear.rules.variational import VariationalT
from kalmanlib._linear.rules.wolf import WoLF
from kalmanlib._linear.schedules import (
    RICCalibration,
    RLSCalibration,
    calibrate_ric,
    calibrate_rls,
)
from kalmanlib._nonlinear.densities.custom import CustomDensity, PiecewiseOptimal
from kalmanlib._nonlinear.densities.standard import Gaussian, RobustGaussian, StudentT
from kalmanlib._nonlinear.densities.tuning import normalizing_constant, tuning_constant
from kalmanlib._nonlinear.diagnostics import (
    RobustnessCheck,
    check_robustness,
    effective_sample_size,
    gaussian_kl_divergence,
    impact_function,
    kl_divergence,
)
from kalmanlib._nonlinear.efficiency import average_efficiency_cost, efficiency_cost
from kalmanlib._nonlinear.filters.exact import FiniteStateFilter, GridFilter
from kalmanlib._nonlinear.filters.particle import ParticleFilter
from kalmanlib._nonlinear.filters.resampling import resample
from kalmanlib._nonlinear.filters.results import FiniteStateResult, ParticleResult
from kalmanlib._nonlinear.filters.streams import BayesStream
from kalmanlib._nonlinear.linearised.filters import Extended, Unscented
from kalmanlib._nonlinear.models.finite import MSM, BivariateMSM, FiniteStateModel
from kalmanlib._nonlinear.models.gaussian import StochasticVolatility
from kalmanlib._nonlinear.models.general import NonlinearModel
from kalmanlib._nonlinear.models.nonlinear_gaussian import NonlinearGaussianModel
from kalmanlib._statespace.distributions import Cauchy, Normal, PointMass, Uniform
from kalmanlib._statespace.outliers import (
    AdditiveOutliers,
    InnovationOutliers,
    ScaledOutliers,
    SubstitutiveOutliers,
)
from kalmanlib._statespace.simulation import Simulation
from kalmanlib._version import __version__

_STUDIES = {
    "Failure": "_studies.results:Failure",
    "Scenario": "_studies.study:Scenario",
    "Study": "_studies.study:Study",
    "StudyResult": "_studies.results:StudyResult",
    "Trial": "_studies.losses:Trial",
    "tune": "_studies.tuning:tune",
}
# These need pandas, SciPy or the workers, which a plain import should not pay for.
_LAZY = _STUDIES | {
    "Analysis": "_analysis.result:Analysis",
    "Track": "_tracks.result:Track",
    "analyze": "_analysis.result:analyze",
    "clean_track": "_tracks.cleaning:clean_track",
    "read_table": "_files.tables:read_table",
    "robkalman": "robkalman:",
}

if TYPE_CHECKING:
    from kalmanlib._analysis.result import Analysis, analyze
    from kalmanlib._files.tables import read_table
    from kalmanlib._studies.losses import Trial
    from kalmanlib._studies.results import Failure, StudyResult
    from kalmanlib._studies.study import Scenario, Study
    from kalmanlib._studies.tuning import tune
    from kalmanlib._tracks.cleaning import clean_track
    from kalmanlib._tracks.result import Track
else:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module 'kalmanlib' has no attribute {name!r}")
        value = _resolve_name(f"kalmanlib.{_LAZY[name]}")
        if name in ("Analysis", "analyze"):
            _pickles.register_analysis()
        if name in _STUDIES:
            _pickles.register(_resolve_name(f"kalmanlib.{each}") for each in _STUDIES.values())
        globals()[name] = value
        return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})


def _new(name: str, *arguments: Any) -> Any:
    """Stored pickles call this in place of a class, so it must keep its name and its place."""
    if name.startswith("analysis."):
        _resolve_name("kalmanlib:Analysis")
    elif name in _LAZY:
        _resolve_name(f"kalmanlib:{name}")
    kind: Any = _pickles.KINDS.get(name)
    if kind is None:
        raise InputError(f"this pickle holds a {name}, which is unknown here; upgrade kalmanlib")
    return kind.__new__(kind, *arguments)


__all__ = [
    # A series from start to finish
    "analyze",
    "Analysis",
    # A track from start to finish
    "clean_track",
    "Track",
    # Linear models
    "LinearModel",
    "ContinuousModel",
    "SteadyState",
    "Simulation",
    # Linear filters
    "Rule",
    "Kalman",
    "RLS",
    "RLSIO",
    "RIC",
    "ACM",
    "ACM2",
    "Huber",
    "Reweighted",
    "Mixture",
    "WoLF",
    "VariationalT",
    "Switching",
    "CorrectionStep",
    "Correction",
    # Their results
    "FilterResult",
    "SmoothResult",
    "Forecast",
    "Stream",
    "Estimate",
    "Verdict",
    # Psi functions and calibration
    "Psi",
    "HuberPsi",
    "HampelPsi",
    "TukeyPsi",
    "calibrate_rls",
    "RLSCalibration",
    "calibrate_ric",
    "RICCalibration",
    # Estimation
    "fit",
    "fit_em",
    "Fit",
    "Disturbances",
    "Summary",
    "FittedSeries",
    "robust_ar",
    "RobustAR",
    "recursive_ar",
    "recursive_regression",
    # Outliers for simulation
    "AdditiveOutliers",
    "InnovationOutliers",
    "SubstitutiveOutliers",
    "ScaledOutliers",
    "Normal",
    "PointMass",
    "Cauchy",
    "Uniform",
    # Simulation studies
    "Study",
    "Scenario",
    "Trial",
    "StudyResult",
    "Failure",
    "tune",
    # The linear rules on nonlinear models
    "NonlinearGaussianModel",
    "Extended",
    "Unscented",
    # Nonlinear filtering
    "Gaussian",
    "RobustGaussian",
    "StudentT",
    "PiecewiseOptimal",
    "CustomDensity",
    "normalizing_constant",
    "tuning_constant",
    "StochasticVolatility",
    "MSM",
    "BivariateMSM",
    "FiniteStateModel",
    "NonlinearModel",
    "ParticleFilter",
    "FiniteStateFilter",
    "GridFilter",
    "ParticleResult",
    "FiniteStateResult",
    "BayesStream",
    "resample",
    "maximize_likelihood",
    "select_components",
    "LikelihoodFit",
    "ComponentSelection",
    "impact_function",
    "check_robustness",
    "RobustnessCheck",
    "efficiency_cost",
    "average_efficiency_cost",
    "effective_sample_size",
    "kl_divergence",
    "gaussian_kl_divergence",
    # Files
    "read_table",
    "load_model",
    "save_model",
    "load_dataset",
    # Errors and warnings
    "InputError",
    "CalibrationError",
    "KalmanlibWarning",
    "RejectionWarning",
    "SpacingWarning",
    "DegeneracyWarning",
    "ConvergenceWarning",
    "__version__",
]

_PUBLIC = {name: value for name, value in globals().items() if name in __all__}
_pickles.register([*_PUBLIC.values(), *_pickles.INNER])
_old_pickles.register(_PUBLIC | _pickles.KINDS)
