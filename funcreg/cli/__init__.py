"""The ``funcreg`` command. Nothing heavy is imported until the arguments have been understood."""

import atexit
import gc
import sys
from collections.abc import Sequence

from funcreg.cli import console
from funcreg.cli.arguments import parse
from funcreg.exceptions import FuncregError

__all__ = ["main"]

# As a shell reports the signals SIGINT and SIGPIPE.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    console.prepare_streams()
    if argv is None:
        # The process is ours. Looking for cycles among the libraries' objects, as they are imported and again
        # at exit, would take a tenth of a short command.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        try:
            return _run(sys.argv[1:] if argv is None else argv)
        finally:
            sys.stdout.flush()
    except FuncregError as error:
        console.complain("error", str(error))
    except MemoryError:
        console.complain("error", "There is not enough memory. Lower --k or the order of the model.")
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        console.discard_output()
        return _BROKEN_PIPE
    except OSError as error:
        if error.filename is None:
            console.discard_output()
        console.complain(
            "error", f"{error.filename or 'Cannot write the output'}: {error.strerror or error}."
        )
    return 1


def _run(argv: Sequence[str]) -> int:
    try:
        args = parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    with console.plain_warnings():
        from funcreg.cli import commands

        getattr(commands, args.command)(args)
    return 0
