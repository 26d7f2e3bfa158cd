"""Equations averaged over windows, and whitened for the noise of the states."""
