"""Gaussian and t components, with the 14 covariance models and their bounds."""
