"""Benchmarks against mclust, scikit-learn and gmmx. Run each as `python -m benchmarks.NAME`."""
