"""Estimators for scikit-learn, which they need: `pip install ".[sklearn]"`."""

from jbridge._src.errors.extras import import_extra as _import_extra

_import_extra("sklearn", "sklearn")

from jbridge._src.fit.estimators import BridgeClassifier, BridgeRegressor  # noqa: E402

__all__ = ["BridgeClassifier", "BridgeRegressor"]
