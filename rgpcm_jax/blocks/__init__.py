"""The kinds of block, which implement `engine/block.py`, and their models, bounds and starts."""
