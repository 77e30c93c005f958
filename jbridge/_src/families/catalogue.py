"""The families that keywords and files know by name."""

from jbridge._src.core.family import Family
from jbridge._src.families.censored import CensoredGaussian, CensoredStudentT
from jbridge._src.families.cox import Cox
from jbridge._src.families.exponential_power import ExponentialPower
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

_ALL: tuple[type[Family], ...] = (
    CensoredGaussian,
    CensoredStudentT,
    Cox,
    ExponentialPower,
    Gaussian,
    Logistic,
    Multinomial,
    NegativeBinomial,
    Ordinal,
    Poisson,
    Probit,
    Quantile,
    StudentT,
    Weibull,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
FAMILIES = {each.name: each for each in _ALL}
# What a family becomes when it is given a row keyword that only that variant has.
VARIANTS = {each.variant_of: each for each in _ALL if hasattr(each, "variant_of")}
