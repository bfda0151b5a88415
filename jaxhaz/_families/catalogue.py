"""Every built-in family."""

from .._model.base import Model
from .._model.parameters import Parametric
from .acar import AcarDecreasing, AcarGammaBathtub
from .additive import AdditiveBathtub, AdditiveSquareBathtub, Hjorth
from .altered import Cured, Shifted
from .bathtub import AcarBathtub, Bathtub
from .causes import CompetingRisks
from .extended_weibull import ExponentiatedWeibull, ModifiedWeibull
from .gamma import Gamma, GeneralizedGamma
from .heavy_tailed import LogLogistic, Lomax
from .linear import LinearHazard
from .loglog import Loglog
from .mixture import Mixture
from .modified import Multiplied, Stretched
from .mortality import Gompertz, GompertzMakeham, Siler
from .normal import LogNormal, Normal, TruncatedNormal
from .piecewise import PiecewiseExponential, RoystonParmar
from .random_effects import RandomEffects
from .regression import AcceleratedTime, ProportionalHazards, Regression
from .repaired import Repaired
from .standardised import Marginal
from .systems import KOutOfN, Parallel, Series
from .weibull import Exponential, Weibull

# Those that their name alone describes.
PLAIN: tuple[type[Model], ...] = (
    Exponential, Weibull, LogNormal, LogLogistic, Gamma, GeneralizedGamma, Lomax, Normal,
    TruncatedNormal, LinearHazard, Gompertz, GompertzMakeham, Siler, Loglog, ExponentiatedWeibull,
    ModifiedWeibull, Hjorth, Bathtub, AcarBathtub, AcarGammaBathtub, AcarDecreasing,
    AdditiveBathtub, AdditiveSquareBathtub,
)  # fmt: skip
_BUILT: tuple[type[Parametric], ...] = (
    PiecewiseExponential, RoystonParmar, Series, Parallel, KOutOfN, Mixture, Cured, Shifted,
    Regression, AcceleratedTime, ProportionalHazards, Stretched, Multiplied, CompetingRisks,
    Repaired, RandomEffects, Marginal,
)  # fmt: skip
BUILT_IN = {family.__name__: family for family in PLAIN + _BUILT}
