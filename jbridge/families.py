"""The built-in families. Subclass `jbridge.Family` for another."""

from jbridge._src.families.exponential_power import ExponentialPower
from jbridge._src.families.gaussian import Gaussian
from jbridge._src.families.logistic import Logistic
from jbridge._src.families.quantile import Quantile

__all__ = ["ExponentialPower", "Gaussian", "Logistic", "Quantile"]
