"""The built-in families. Subclass `jbridge.Family` for another."""

from jbridge._src.families.exponential_power import ExponentialPower
from jbridge._src.families.from_function import from_log_likelihood
from jbridge._src.families.gaussian import Gaussian
from jbridge._src.families.logistic import Logistic
from jbridge._src.families.quantile import Quantile

__all__ = ["ExponentialPower", "Gaussian", "Logistic", "Quantile", "from_log_likelihood"]
