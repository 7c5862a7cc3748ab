"""One checked problem: the rows, their units, and what the options make of them."""
