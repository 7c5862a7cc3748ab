"""The kinds of block, which implement `em/block.py`, and their models, bounds and starts."""
