"""``python -m gas``."""

import sys

from gas._cli import main

if __name__ == "__main__":
    sys.exit(main())
