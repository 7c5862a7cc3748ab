"""EM for a mixture of any blocks: one start's mathematics, and what a block must offer to it."""
