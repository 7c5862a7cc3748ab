"""Categorical columns, which are independent within a component: latent class analysis."""
