"""`python -m lvjax` is the `lvjax` command."""

import sys

from lvjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
