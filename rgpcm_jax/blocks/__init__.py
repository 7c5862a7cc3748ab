"""The kinds of component. Each has a folder, and implements the interface of `em/block.py`."""
