"""Columns that follow a `Distribution`."""
