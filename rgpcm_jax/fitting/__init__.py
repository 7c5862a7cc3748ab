"""What `fit`, `select` and `discover` enter in a race, and how they follow it up."""
