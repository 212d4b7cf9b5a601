"""`python -m wcrr` is the `wcrr` command."""

import sys

from wcrr.cli.main import main

sys.exit(main())
