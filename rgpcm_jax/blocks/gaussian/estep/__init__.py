"""The E-step: from parameters and rows to sufficient statistics."""
