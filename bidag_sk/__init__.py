"""Bayesian structure learning for Bayesian networks, as scikit-learn estimators."""

from bidag_sk import datasets, graphs, metrics, plotting, priors, search_space
from bidag_sk.data.findings import DataWarning
from bidag_sk.estimators.exact import ExactPosterior
from bidag_sk.estimators.fixed import FixedNetwork
from bidag_sk.estimators.iterative import IterativeMCMC
from bidag_sk.estimators.mixture import BayesianNetworkMixture
from bidag_sk.estimators.order import OrderMCMC
from bidag_sk.estimators.partition import PartitionMCMC
from bidag_sk.estimators.selector import MarkovBlanketSelector
from bidag_sk.estimators.storage.api import load
from bidag_sk.estimators.wrapped import predict_structure
from bidag_sk.files.read import read_table
from bidag_sk.scores.base import Score
from bidag_sk.scores.bde import BDe, BDeCat
from bidag_sk.scores.bge import BGe
from bidag_sk.scores.dbn import DBN
from bidag_sk.scores.mixed import MixedScore
from bidag_sk.scores.user import UserScore
from bidag_sk.version import __version__

__all__ = [
    "DBN",
    "BDe",
    "BDeCat",
    "BGe",
    "BayesianNetworkMixture",
    "DataWarning",
    "ExactPosterior",
    "FixedNetwork",
    "IterativeMCMC",
    "MarkovBlanketSelector",
    "MixedScore",
    "OrderMCMC",
    "PartitionMCMC",
    "Score",
    "UserScore",
    "__version__",
    "datasets",
    "graphs",
    "load",
    "metrics",
    "plotting",
    "predict_structure",
    "priors",
    "read_table",
    "search_space",
]
