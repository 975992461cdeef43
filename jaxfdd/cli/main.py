"""The entry point, which turns every failure into a message and an exit status."""

import atexit
import gc
import io
import os
import sys
import warnings
from typing import Annotated, Any, NoReturn

import typer

from jaxfdd import __version__
from jaxfdd.cli import campaign, check, diagnose, export, identify, plants, simulate, tell, tune
from jaxfdd.cli.compile_cache import heal
from jaxfdd.cli.engine_option import chooses_engine
from jaxfdd.errors import InputError, RunError

app = typer.Typer(
    help="Model-based fault detection and diagnosis.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    plants.plants,
    check.check,
    simulate.simulate,
    campaign.campaign,
    diagnose.diagnose,
    tell.tell,
    tune.tune,
    identify.identify,
    export.export,
):
    app.command()(chooses_engine(command) if command in (campaign.campaign, diagnose.diagnose, tune.tune) else command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxfdd {__version__}")
        raise typer.Exit


@app.callback()
def _own_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Those that come before a command."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Exit status: 0 it ran, 2 bad input, 1 anything else."""
    # Tracing makes millions of small objects, which the default settings would scan again and again.
    gc.set_threshold(100_000, 50, 100)
    # Nor are they worth collecting on the way out, which takes half a second.
    atexit.register(gc.freeze)
    _escape_unknown_letters()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxfdd")
    except InputError as error:
        _fail(str(error), 2)
    except OSError as error:
        _fail(f"{error}. Whatever was stored before this is kept; mend the cause and run the command again.", 1)
    except RunError as error:
        _fail(str(error), 1)
    except Exception as error:
        _fail(f"{type(error).__name__}: {error}\nSet JAXFDD_DEBUG=1 to see where this came from.", 1)


def _escape_unknown_letters() -> None:
    """Names may have letters that a stream's encoding lacks, as on Windows when the output goes to a file or a pipe."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _fail(message: str, status: int) -> NoReturn:
    if os.environ.get("JAXFDD_DEBUG"):
        raise
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(status)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    if not heal(str(message)):
        print(f"Warning: {message}", file=sys.stderr)
