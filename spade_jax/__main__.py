"""``python -m spade_jax`` is the ``spade-jax`` command."""

import sys

from spade_jax.cli.main import script

if __name__ == "__main__":
    sys.exit(script())
