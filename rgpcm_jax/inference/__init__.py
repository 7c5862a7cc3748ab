"""How sure a clustering is: resamples and simulated samples, as policies on the engine."""
