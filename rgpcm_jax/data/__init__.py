"""Validate and preprocess a table: its options, kinds of column, units and weights."""
