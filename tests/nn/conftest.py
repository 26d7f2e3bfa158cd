import pytest


@pytest.fixture(autouse=True)
def unoptimised(quick_compile):
    """These tests run each program briefly, so XLA's optimisations would only cost time."""
