"""The machine around a fit: its limits, its files and its terminal."""
