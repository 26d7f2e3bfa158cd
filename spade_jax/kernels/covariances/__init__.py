"""The covariance of the free fit, for each kind of noise."""
