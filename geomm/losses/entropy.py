"""The paper's entropy term, which rewards a generator for diverse realizations."""

from jax import Array

from geomm.kernels import knn_entropy
from geomm.losses.term import Batch, Term


class Entropy(Term):
    """−Ĥ of the batch, by `kernels.knn_entropy`. Its weight is the paper's temperature λ."""

    def loss(self, key: Array, batch: Batch, state: None) -> tuple[Array, None]:
        return -knn_entropy(batch.images), None
