"""The `wcrr` command: parsing, logging, and one clear message for any failure."""

import argparse
import logging
import pkgutil
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

import wcrr.cli
from wcrr.errors import WcrrError

COMMANDS = sorted({module.name for module in pkgutil.iter_modules(wcrr.cli.__path__)} - {"main", "options"})
"""Each is a module of this package, with its help as the docstring, `add_arguments(parser)` and `run(arguments)`."""

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    arguments = _parser().parse_args(argv)
    verbose = "verbose" in arguments
    try:
        with _logging_to_stderr(logging.DEBUG if verbose else logging.INFO):
            import_module(f"wcrr.cli.{arguments.command}").run(arguments)
    except KeyboardInterrupt:
        print(f"wcrr {arguments.command}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if verbose:
            traceback.print_exc()
        print(f"wcrr {arguments.command}: error: {_explain(error)}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument(
        "-v", "--verbose", action="store_true", default=argparse.SUPPRESS, help="log more, and show tracebacks"
    )
    parser = argparse.ArgumentParser(prog="wcrr", description=wcrr.__doc__, parents=[common])
    parser.add_argument("--version", action="version", version=f"wcrr {wcrr.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"wcrr.cli.{name}")
        module.add_arguments(
            commands.add_parser(name, help=module.__doc__, description=module.__doc__, parents=[common])
        )
    return parser


@contextmanager
def _logging_to_stderr(level: int) -> Iterator[None]:
    log = logging.getLogger("wcrr")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    previous_level = log.level
    log.addHandler(handler)
    log.setLevel(level)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(previous_level)


def _explain(error: Exception) -> str:
    if isinstance(error, WcrrError):
        return str(error)
    if isinstance(error, OSError) and error.filename:
        return f"'{error.filename}': {error.strerror}."
    return f"{type(error).__name__}: {error} (--verbose shows where)"
