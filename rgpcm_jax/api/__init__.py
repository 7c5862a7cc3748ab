"""The public calls: from arguments to a problem, and from its runs to results."""
