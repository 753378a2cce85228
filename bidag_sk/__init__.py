"""Bayesian structure learning for Bayesian networks, as scikit-learn estimators."""
