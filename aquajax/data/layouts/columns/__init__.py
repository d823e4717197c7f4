"""Which column plays which part, judged before any row is read."""
