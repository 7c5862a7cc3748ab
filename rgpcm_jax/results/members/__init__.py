"""The members of `Fit`, with a file for each job.

Each class builds on the one before: `state`, `estimates`, `applying`, `inferring` and `showing`.
"""
