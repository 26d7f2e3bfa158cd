"""From the kernels' results to numbers in the user's units, and to words."""
