"""Where EM begins: memberships of the rows, from which each block takes its first statistics."""
