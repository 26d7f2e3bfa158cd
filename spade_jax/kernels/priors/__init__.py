"""The kinds of prior, and the fit under each."""
