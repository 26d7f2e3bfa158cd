"""The entry point: it registers the commands, and turns bad input into a message."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError, MissingArgumentError

from spade_jax import __version__
from spade_jax._text import flags, paragraph, printable_lines, quoted
from spade_jax.cli.check import check
from spade_jax.cli.dynamics import dynamics
from spade_jax.cli.fit import fit, plan
from spade_jax.cli.options import shown_warnings
from spade_jax.cli.pde import pde
from spade_jax.cli.studies import plot, replay, reproduce, run, table

BAD_INPUT = 2
INTERRUPTED = 130

app = App(
    name="spade-jax",
    help="Test whether data obey a law (a 'prior'), fit a model accordingly, and run simulations.",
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
app.command(pde)
app.command(plan)
app.command(check)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        shown_warnings.clear()
        spelling, status = flags.set(True), None
        try:
            status = app(arguments, exit_on_error=False, print_error=False)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader has had enough, as head does
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (CycloptsError, ValueError, OSError) as error:
            print(f"Error: {printable_lines(_cause(error))}", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return INTERRUPTED
        finally:
            flags.reset(spelling)
    return status or 0


def script() -> int:
    """``main`` for a process that does nothing else."""
    # Importing and tracing make a million objects that live to the end. Searching them for garbage
    # again and again, and once more at the exit, would take a fifth of a short command's time.
    gc.set_threshold(200_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal that lacks ± still gets the report
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return main()
    finally:
        gc.freeze()


def _cause(error: Exception) -> str:
    if isinstance(error, MissingArgumentError) and error.argument and not error.keyword:
        return _missing(error.argument.name, error.command_chain or (), error.unused_tokens or ())
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"Cannot use {error.filename}: {error.strerror}. Check the path."
    return str(error)


def _missing(name: str, command: Sequence[str], unused: Sequence[str]) -> str:
    """Cyclopts would say that an option which is not there requires an argument."""
    arguments = app[command[0]].assemble_argument_collection(parse_docstring=True)
    meaning = (
        next((argument.parameter.help for argument in arguments if argument.name == name), None)
        or ""
    )
    strays = (f"There is no option {quoted(token)}." for token in unused if token.startswith("--"))
    return paragraph(
        f"{name} is missing. Give", meaning[:1].lower() + meaning[1:], next(strays, "")
    )


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    shown_warnings.append(str(message))
    print(f"Warning: {printable_lines(str(message))}", file=sys.stderr)
