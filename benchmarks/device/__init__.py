"""Prove and time the default device. `__main__.py` says how to run it."""
