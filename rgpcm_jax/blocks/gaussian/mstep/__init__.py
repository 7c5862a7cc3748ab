"""The M-step: from moments to parameters whose eigenvalues lie within bounds."""
