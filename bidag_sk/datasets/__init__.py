"""Simulated networks with a known graph, and the wide layout that dynamic networks need."""

from bidag_sk.datasets.dynamic import make_dynamic_network
from bidag_sk.datasets.networks import make_categorical_network, make_gaussian_network
from bidag_sk.datasets.wide import long_to_wide

__all__ = [
    "long_to_wide",
    "make_categorical_network",
    "make_dynamic_network",
    "make_gaussian_network",
]
