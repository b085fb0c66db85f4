"""The entry point of ``python -m gas``, which is the same as the ``gas`` command."""

import sys

from gas._cli import main

if __name__ == "__main__":
    sys.exit(main())
