"""The entry point: it registers the commands, and turns bad input into a message."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError

from spade_jax import __version__
from spade_jax._text import flags, printable_lines
from spade_jax.cli.dynamics import dynamics
from spade_jax.cli.fit import fit
from spade_jax.cli.plan import plan
from spade_jax.cli.plot import plot
from spade_jax.cli.replay import replay
from spade_jax.cli.reproduce import reproduce
from spade_jax.cli.run import run
from spade_jax.cli.table import table

BAD_INPUT = 2
INTERRUPTED = 130

app = App(
    name="spade-jax",
    help="Decide from data whether to impose a physical prior, and simulate that decision.",
    version=__version__,
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
app.command(run)
app.command(reproduce)
app.command(plot)
app.command(table)
app.command(replay)
app.command(fit)
app.command(dynamics)
app.command(plan)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        spelling = flags.set(True)
        try:
            app(arguments, exit_on_error=False)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader has had enough, as head does
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except CycloptsError:  # Cyclopts has printed it
            return BAD_INPUT
        except (ValueError, OSError) as error:
            print(f"Error: {printable_lines(_cause(error))}", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return INTERRUPTED
        finally:
            flags.reset(spelling)
    return 0


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"Cannot use {error.filename}: {error.strerror}. Check the path."
    return str(error)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {printable_lines(str(message))}", file=sys.stderr)
