"""The options that the public calls, the estimator and the commands share."""
