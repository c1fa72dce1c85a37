"""The paper's method, in parts that take any Flax module and any optax optimiser.

Nolan, Smerzi and Pezzè, "A machine learning approach to Bayesian parameter estimation",
doi:10.1038/s41534-021-00497-w. Equation numbers in this package are the paper's.
"""

from jbpe.paper.classifier import Classifier, encode
from jbpe.paper.prior import recover_prior
from jbpe.paper.training import train, train_ensemble

__all__ = ["Classifier", "encode", "recover_prior", "train", "train_ensemble"]
