"""What the command does to start quickly."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import ncp_torch
from ncp_torch.cli.postponed import Postponed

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


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Its modules note when they run. `second` can be imported only after `first`, as the package does."""
    sources = {
        "__init__": "from slow import first, second\ndef double(x): return 2 * x",
        "first": "value = object()",
        "second": "import sys\nassert 'slow.first' in sys.modules\nvalue = 2",
    }
    (tmp_path / "slow").mkdir()
    for name, source in sources.items():
        (tmp_path / "slow" / f"{name}.py").write_text(f"import sys\nsys.ran.append({name!r})\n{source}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    monkeypatch.setattr(sys, "ran", [], raising=False)
    yield Postponed("slow")
    for name in ("slow", "slow.first", "slow.second"):
        sys.modules.pop(name, None)


def test_a_shortcut_serves_until_it_declines_and_then_the_real_function_does(package):
    package.offer_shortcut("double", lambda x: "short" if x == 0 else NotImplemented)
    from slow import double

    assert double(0) == "short" and sys.ran == []
    assert [double(3), double(0)] == [6, 0]
    assert sys.modules["slow"].double is not double


def test_a_submodule_comes_after_its_package_and_runs_once(package):
    from slow.second import value

    assert value == 2 and sys.ran == ["__init__", "first", "second"]
    assert sys.modules["slow"].second is sys.modules["slow.second"]


def test_an_object_from_a_submodule_is_the_real_one(package):
    package.offer_from(value=".first")
    import slow

    value = slow.value
    assert sys.ran == ["first"]
    assert slow.double(1) == 2 and slow.first.value is value and not hasattr(slow, "value")


def test_a_package_that_is_laid_out_otherwise_is_just_imported(package):
    package.offer_from(value=".elsewhere")
    assert not package.waiting and sys.ran == ["__init__", "first", "second"]


def test_packages_that_are_loaded_or_missing_are_left_alone():
    for name in ("subprocess", "no_such_package"):
        Postponed(name).offer(run=None)
    assert subprocess.run is not None and "no_such_package" not in sys.modules


RUN = """
import sys
from ncp_torch.cli import main

sys.argv[1:] = ["synthesize", "experiment=pendulum", "plots=false", "hydra.run.dir=out"]
assert main() == 0
assert not {"torch._dynamo.eval_frame", "sympy", "scipy.signal", "scipy.optimize"} & set(sys.modules)

import torch
from scipy.integrate import quad
from torchmetrics.aggregation import MeanMetric
from lightning.pytorch.utilities.types import Metric

assert abs(quad(lambda x: x, 0, 2)[0] - 2) < 1e-9
assert isinstance(MeanMetric(), Metric)
graphs = []
assert torch.compile(lambda x: x + 1, backend=lambda graph, _: graphs.append(graph) or graph)(torch.ones(1)) == 2
assert graphs
"""


def test_a_run_leaves_unused_packages_unloaded_and_they_still_work_afterwards(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(ncp_torch.__file__).parents[1])}
    command = [sys.executable, "-c", RUN]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
