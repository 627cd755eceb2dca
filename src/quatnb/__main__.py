"""Let ``python -m quatnb`` stand for the quatnb command."""

import sys

from quatnb.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
