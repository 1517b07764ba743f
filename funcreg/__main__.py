"""``python -m funcreg``, the same as the ``funcreg`` command."""

import sys

from funcreg.cli import main

if __name__ == "__main__":
    sys.exit(main())
