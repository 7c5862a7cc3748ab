"""Bounds that the data decide."""
