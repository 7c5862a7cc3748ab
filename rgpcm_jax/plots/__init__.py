"""Figures from plain arrays and tables. Results call these from their `plot` methods."""
