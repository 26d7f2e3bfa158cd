"""The estimators that SPADE is compared with."""
