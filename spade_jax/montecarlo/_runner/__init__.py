"""From a study to compiled programs, tasks and sums."""
