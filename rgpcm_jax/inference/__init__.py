"""Statistical inference for a clustering: bootstraps, tests, covariates and outcomes."""
