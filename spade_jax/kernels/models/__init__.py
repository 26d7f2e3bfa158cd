"""Models that are nonlinear in their parameters, as one more way into the same decision."""
