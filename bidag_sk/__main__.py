"""``python -m bidag_sk`` is the command ``bidag-sk``."""

import sys

from bidag_sk.cli import main

if __name__ == "__main__":
    sys.exit(main())
