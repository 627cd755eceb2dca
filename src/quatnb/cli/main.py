"""Parse the command line, and turn a user's mistake into one line."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from quatnb import __version__
from quatnb.cli import demo, info, mistakes, restore


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see {self.prog} --help\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    parser = _Parser(prog="quatnb", description="Quaternion arrays and certified convex solvers.")
    parser.add_argument("--version", action="version", version=f"quatnb {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    demo.add_command(commands)
    restore.add_commands(commands)
    info.add_command(commands)
    options = parser.parse_args(arguments)
    try:
        return options.run(options)
    except (*mistakes.MISTAKES, ImportError) as error:
        mistakes.report(error)
        return 1
    except KeyboardInterrupt:
        mistakes.report(KeyboardInterrupt("interrupted"))
        return 130
