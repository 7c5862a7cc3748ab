"""`fit`, `select` and `convergence_study`: check the input, draw starts, and ask the engine."""
