"""`python -m fusion_nodes` is the `fusion-nodes` command."""

import sys

from fusion_nodes.apps.cli.main import main

sys.exit(main())
