"""Systems and sweeps that several studies use."""
