"""What the command does to start quickly."""

import subprocess
import sys

SCRIPT = """
import gc, weakref
from ncp_torch.cli.startup import spare_imports

class Node:
    pass

spare_imports()
import fractions
gc.collect()
assert not any(found is fractions.Fraction for found in gc.get_objects())
node = Node()
node.itself, alive = node, weakref.ref(node)
del node
gc.collect()
assert alive() is None
"""


def test_imports_are_spared_and_later_cycles_are_still_collected():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr
