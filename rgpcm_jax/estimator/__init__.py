"""The scikit-learn layer. Pickles of earlier releases look for the estimator here."""

from rgpcm_jax.estimator.mixture import ConstrainedGaussianMixture

__all__ = ["ConstrainedGaussianMixture"]
