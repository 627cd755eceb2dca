"""Parse the command line, and turn a user's mistake into one line."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from quatnb import __version__
from quatnb.cli import compile, demo, info, mistakes, restore


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see {self.prog} --help\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    for stream in sys.stdout, sys.stderr:  # a file's name may not fit the terminal's encoding
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = _Parser(prog="quatnb", description="Quaternion arrays and certified convex solvers.")
    parser.add_argument("--version", action="version", version=f"quatnb {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    demo.add_command(commands)
    restore.add_commands(commands)
    compile.add_command(commands)
    info.add_command(commands)
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=UserWarning, module="quatnb")
            warnings.filterwarnings("ignore", module="PIL")
            warnings.showwarning = lambda message, *_, **__: mistakes.say(f"warning: {message}")
            return options.run(options)
    except mistakes.MISTAKES as error:
        mistakes.report(error)
        return 1
    except KeyboardInterrupt:
        mistakes.report(KeyboardInterrupt("interrupted"))
        return 130
