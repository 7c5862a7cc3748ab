"""A checked table: the options of its call, and its kinds of column, units and weights."""
