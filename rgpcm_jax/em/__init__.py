"""EM for one start of a mixture of any blocks, and the interface that a block implements."""
