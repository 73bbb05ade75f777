"""Ensemble data assimilation for xarray. Importing it gives Datasets the accessor ``da``."""

from xda import _accessor, covariance, diagnostics, extend, models, operators, plot  # noqa: F401
from xda._version import VERSION as __version__  # noqa: F401
from xda.adaptive._bias import BiasCorrection
from xda.adaptive._inflation import AdaptiveInflation
from xda.adaptive._innovations import AdditiveNoise, InnovationInflation
from xda.adaptive._reduction import CorrelationErrorReduction
from xda.analysis._result import Result, open_result
from xda.cycling._checkpoint import CycleResult, open_checkpoint
from xda.cycling._cycle import cycle
from xda.cycling._esmda import esmda
from xda.cycling._reconstruct import reconstruct
from xda.cycling._record import TwinResult
from xda.cycling._tune import tune
from xda.cycling._twin import twin_experiment
from xda.cycling.folders._model import ExternalModel
from xda.diagnostics._cross_validate import cross_validate
from xda.filters._analyze import analyze
from xda.filters._chef import chef
from xda.filters._denkf import denkf
from xda.filters._enkf import enkf
from xda.filters._ensrf import eakf, ensrf
from xda.filters._hybrid_3dvar import hybrid_3dvar
from xda.filters._hybrid_etkf import hybrid_etkf
from xda.filters._letkf import letkf
from xda.filters._lnetf import lnetf
from xda.filters._oi import oi
from xda.filters._qceff import qceff
from xda.inflation._base import RTPP, RTPS
from xda.io.ensemble._open import open_ensemble
from xda.io.formats._obs_seq_write import write_obs_seq
from xda.io.formats._open import open_observations
from xda.io.tables._make import make_observations
from xda.localization._localization import Localization
from xda.localization._tapers import Boxcar, GaspariCohn, Gaussian
from xda.observations._superob import superob, thin

__all__ = [
    "RTPP",
    "RTPS",
    "AdaptiveInflation",
    "AdditiveNoise",
    "BiasCorrection",
    "Boxcar",
    "CorrelationErrorReduction",
    "CycleResult",
    "ExternalModel",
    "GaspariCohn",
    "Gaussian",
    "InnovationInflation",
    "Localization",
    "Result",
    "TwinResult",
    "analyze",
    "chef",
    "covariance",
    "cross_validate",
    "cycle",
    "denkf",
    "diagnostics",
    "eakf",
    "enkf",
    "ensrf",
    "esmda",
    "extend",
    "hybrid_3dvar",
    "hybrid_etkf",
    "letkf",
    "lnetf",
    "make_observations",
    "models",
    "oi",
    "open_checkpoint",
    "open_ensemble",
    "open_observations",
    "open_result",
    "operators",
    "plot",
    "qceff",
    "reconstruct",
    "superob",
    "thin",
    "tune",
    "twin_experiment",
    "write_obs_seq",
]
