"""Checks of the test's assumptions, and the warnings that they give."""
