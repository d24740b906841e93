"""`python -m ncp_torch.cli`, the same as `ncp-torch`."""

import sys

from ncp_torch.cli import main

sys.exit(main())
