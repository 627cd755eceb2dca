"""Parse the command line, and turn a user's mistake into one line."""

import argparse
import sys
from collections.abc import Sequence

from quatnb import __version__
from quatnb.cli import demo


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    parser = argparse.ArgumentParser(
        prog="quatnb", description="Quaternion arrays and certified convex solvers."
    )
    parser.add_argument("--version", action="version", version=f"quatnb {__version__}")
    demo.add_command(parser.add_subparsers(title="commands", required=True, metavar="COMMAND"))
    options = parser.parse_args(arguments)
    try:
        return options.run(options)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"quatnb: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("quatnb: interrupted", file=sys.stderr)
        return 130
