"""The distributions of the test statistic, and the closed forms that rest on them."""
