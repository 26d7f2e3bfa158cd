"""What a run adds up for each kind of summary, and the estimates that follow from the sums."""
