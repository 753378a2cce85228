"""Bayesian structure learning for Bayesian networks, as scikit-learn estimators."""

import lazy_loader

# The names in __init__.pyi are imported on first use, so that `bidag-sk --help` waits for none.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
