"""Where EM begins: partitions of the rows, turned into moments for the first M-step."""
