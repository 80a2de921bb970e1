"""`python -m estimkit` is the `estimkit` command."""

import sys

from estimkit._cli import main

if __name__ == "__main__":
    sys.exit(main())
