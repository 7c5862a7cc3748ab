"""The paper's experiments, rerun and set beside its published values."""
