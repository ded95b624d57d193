"""Robust Bayesian filtering (Calvet, Czellar and Ronchetti, version of June 2013)."""

from kalmanlib._nonlinear.custom_densities import CustomDensity, PiecewiseOptimal
from kalmanlib._nonlinear.densities import Gaussian, RobustGaussian, StudentT
from kalmanlib._nonlinear.diagnostics import (
    RobustnessCheck,
    check_robustness,
    effective_sample_size,
    gaussian_kl_divergence,
    impact_function,
    kl_divergence,
)
from kalmanlib._nonlinear.efficiency import average_efficiency_cost, efficiency_cost
from kalmanlib._nonlinear.filters import FiniteStateFilter, GridFilter, ParticleFilter
from kalmanlib._nonlinear.finite_models import MSM, BivariateMSM, FiniteStateModel
from kalmanlib._nonlinear.gaussian_models import StochasticVolatility
from kalmanlib._nonlinear.likelihood import (
    ComponentSelection,
    LikelihoodFit,
    maximize_likelihood,
    select_components,
)
from kalmanlib._nonlinear.models import NonlinearModel
from kalmanlib._nonlinear.resampling import resample
from kalmanlib._nonlinear.results import FiniteStateResult, ParticleResult
from kalmanlib._nonlinear.streams import BayesStream
from kalmanlib._nonlinear.tuning import normalizing_constant, tuning_constant

__all__ = [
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
]
