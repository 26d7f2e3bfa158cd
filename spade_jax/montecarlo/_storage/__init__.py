"""The run folder, and whether a stored run may go on."""
