"""The search decides which EM runs to make, and from which starts. The engine executes them."""
