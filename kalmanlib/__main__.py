"""`python -m kalmanlib` is the `kalmanlib` command."""

import sys

from kalmanlib._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
