"""The test, and what follows from it: imposing, shrinking, selecting and discovering."""
