"""A user's functions, which a stored pickle refers to by name. Do not rename or move them."""

import jax.numpy as jnp

import rgpcm_jax as rg


def shrunk(variances, shares, bounds):
    return jnp.clip((variances + shares @ variances) / 2, *bounds)


def n_covariance_parameters(g, p):
    return g * p * (p + 1) // 2


def same(value):
    return value


def estimate(mean):
    return {"scale": mean}


def log_density(params, row):
    return (-jnp.log(params["scale"]) - row / params["scale"]).sum()


SHRUNK = rg.Model("shrunk", eigenvalues=shrunk, n_parameters=n_covariance_parameters)
EXPONENTIAL = rg.Distribution(
    "exponential", statistics=same, estimate=estimate, log_density=log_density, n_parameters=same
)
