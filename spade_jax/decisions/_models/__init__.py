"""Nonlinear models: their fits, the words for their failures, and their results."""
