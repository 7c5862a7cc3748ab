"""The public calls, which preprocess the arguments, run a search and assemble the results."""
