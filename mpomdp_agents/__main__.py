"""`python -m mpomdp_agents` is the `mpomdp` command."""

import sys

from mpomdp_agents.cli import main

if __name__ == "__main__":
    sys.exit(main())
