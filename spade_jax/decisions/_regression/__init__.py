"""From what the user gave to what the kernels take."""
