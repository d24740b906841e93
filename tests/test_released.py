"""What version 0.1 promised still holds. It wrote files/released: never write those files again."""

import dataclasses
import functools
import importlib
import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from conftest import same_tables

import ncp_torch as ncp
from ncp_torch import aliases
from ncp_torch.cli import load_experiment
from ncp_torch.synthesis import methods

FILES = Path(__file__).parent / "files" / "released"
#: For each name, its positional and then its keyword-only parameters, with their defaults.
INTERFACE = json.loads((FILES / "interface.json").read_text())
PLAYED = json.loads((FILES / "played.json").read_text())
LINE = ncp.System(lambda x, u: x + u + 0.2 * x**2, 1, ncp.Box([-3], [3]), name="line")
PROBLEM = {"region": ncp.Box([-1.5], [1.5]), "rate": 0.1, "horizon": 0.5, "epsilon": 0.05, "dt": 0.1}
STATES = np.linspace(-1.45, 1.45, 8)[:, None]


def spelt(parameter):
    return parameter.name + ("" if parameter.default is parameter.empty else f"={parameter.default!r}")


@pytest.mark.parametrize("path", INTERFACE)
def test_names_keep_their_parameters_and_defaults(path):
    module, name = path.split(":")
    value = functools.reduce(getattr, filter(None, name.split(".")), importlib.import_module(module))
    if not INTERFACE[path]:
        assert value is not None
        return
    positional, _, keywords = (list(filter(None, part.split("; "))) for part in INTERFACE[path].partition(" | "))
    now = inspect.signature(value).parameters.values()
    # An argument that was required may have gained a default.
    leading = [p.name if p.name in positional else spelt(p) for p in now if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert leading[: len(positional)] == positional
    assert set(keywords) <= set(map(spelt, now))
    required = {p.name for p in now if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    assert required <= {*positional, *keywords}


def test_every_alias_leads_somewhere():
    modules = [importlib.import_module(f"ncp_torch.{path}") for path in aliases.MODULES]
    assert [name for name in aliases.NAMES if not any(hasattr(module, name) for module in modules)] == []
    assert not any(hasattr(module, "no_such_name") for module in modules)
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("ncp_torch.policy.no_such_module")


@pytest.mark.parametrize("name", ["open_loop.safetensors", "gains.safetensors", "gains.pickle"])
def test_policies_open_play_alike_and_verify(name):
    path = FILES / name
    policy = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else ncp.load_policy(path)
    (knots, steps), played = policy(STATES), PLAYED[path.stem]
    assert (steps.tolist(), policy.lookup(STATES).tolist()) == (played["steps"], played["cells"])
    np.testing.assert_allclose(knots[..., 0], played["knots"], rtol=0, atol=1e-14)
    assert policy.frame is policy.data and policy.frame.name == "line"
    assert ncp.verify(policy, LINE).ok


def test_a_policy_takes_its_data_as_frame():
    old = ncp.load_policy(FILES / "open_loop.safetensors")
    policy = ncp.Policy(dict(old.named_buffers()), frame=old.frame, certificate=old.certificate)
    policy.frame = dataclasses.replace(policy.frame, name="renamed")
    assert (policy.data.name, old.data.name) == ("renamed", "line")


def test_a_checkpoint_with_gains_resumes_and_keeps_its_keys(tmp_path):
    def keys(value):
        """Those that hold something."""
        return {k: keys(entry) for k, entry in value.items() if entry is not None} if isinstance(value, dict) else None

    policy = ncp.synthesize(LINE, **PROBLEM, gains=True, resume=FILES / "gains.ckpt", output=tmp_path)
    old, new = (
        torch.load(path, weights_only=True)["state_dict"] for path in (FILES / "gains.ckpt", tmp_path / "last.ckpt")
    )
    saved = old["_extra_state"]["frontier"]["proved"]["table"]["centers"]
    assert len(saved) and torch.equal(policy.centers[: len(saved)], saved)
    assert policy.certificate.coverage == 1 and ncp.verify(policy, LINE).ok
    assert old.keys() == new.keys() and new["_extra_state"]["version"] == 1
    assert keys(old["_extra_state"]["frontier"]) == keys(new["_extra_state"]["frontier"])


def test_a_runs_config_repeats_the_run():
    saved = load_experiment(FILES / "config.yaml")
    typed = load_experiment("duffing", "region.lower=[-1,-1]", "region.upper=[1,1]", "seed=3")
    assert saved.options["seed"] == yaml.safe_load((FILES / "config.yaml").read_text())["seed"] == 3
    first, second = (ncp.synthesize(run.system, run.region, **run.options) for run in (saved, typed))
    assert first.certificate.coverage == 1 and same_tables(first, second)


def test_a_search_and_a_prover_written_for_it_still_serve(monkeypatch):
    from ncp_torch.certify.prover import Bounds, Prover
    from ncp_torch.policy.table import Table
    from ncp_torch.search.seeds import random_signals

    from ncp_torch.certify.enclosure import EnclosureProver
    from ncp_torch.search.base import Search

    class Chance(Search):
        def propose(self, cells, rates, context):
            assert isinstance(cells, Table) and context.scout.stepper.system is LINE
            return context.scout.best(random_signals(cells, 64, context.scout.frame, context.rng), cells, rates, 2)

    class Cautious(Prover):
        kind, assumptions = "enclosure", ("Cautious.",)

        def __init__(self, inner):
            self.inner, self.parameters = inner, {"dt": inner.terms.frame.dt}

        @property
        def terms(self):
            return self.inner.terms

        def bound(self, table, steps=None):
            b = self.inner.bound(table, steps).replace(peak=np.full(table.signals.shape[:2], 9.0))
            others = {
                name: getattr(b, name) for name in ("peak", "lower", "upper", "center_ratio", "allowance", "size")
            }
            return Bounds(ratio=1.01 * b.ratio, **others)

        def core(self):
            return self.inner.core()

    monkeypatch.setattr(methods, "search_from", lambda *_: Chance())
    monkeypatch.setattr(
        methods, "certifier_from", lambda problem, graph, _: Cautious(EnclosureProver(graph, problem.spec))
    )
    claim = (policy := ncp.synthesize(LINE, **PROBLEM)).certificate
    assert (claim.coverage, claim.assumptions, claim.parameters) == (1, ("Cautious.",), {"dt": 0.1})
    assert claim.gain >= 9 and ncp.verify(policy, LINE).ok
