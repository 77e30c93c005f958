"""The built-in families. Subclass `jbridge.Family` for another."""

from jbridge._src.capabilities.scale_family import ScaleFamily
from jbridge._src.families.censored import CensoredGaussian, CensoredStudentT
from jbridge._src.families.cox import Cox
from jbridge._src.families.exponential_power import ExponentialPower
from jbridge._src.families.from_function import from_log_likelihood
from jbridge._src.families.gaussian import Gaussian
from jbridge._src.families.logistic import Logistic
from jbridge._src.families.multinomial import Multinomial
from jbridge._src.families.negative_binomial import NegativeBinomial
from jbridge._src.families.ordinal import Ordinal
from jbridge._src.families.poisson import Poisson
from jbridge._src.families.probit import Probit
from jbridge._src.families.quantile import Quantile
from jbridge._src.families.student_t import StudentT
from jbridge._src.families.weibull import Weibull
from jbridge._src.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

__all__ = [
    "CensoredGaussian",
    "CensoredStudentT",
    "Cox",
    "ExponentialPower",
    "Gaussian",
    "Logistic",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "Probit",
    "Quantile",
    "ScaleFamily",
    "StudentT",
    "Weibull",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
    "from_log_likelihood",
]
