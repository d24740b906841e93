"""The manual runs, its links lead somewhere, and every public argument is documented."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest

import ncp_torch as ncp

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
LINK = re.compile(r"\]\((?!http)([^)#\s]*)#?([\w-]*)\)")
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# test_tutorial.py follows the tutorial, whose snippets need what its commands write.
WITH_SNIPPETS = [page for page in PAGES if BLOCK.search(page.read_text()) and page.name != "tutorial.md"]
PUBLIC = {name: getattr(ncp, name) for name in ncp.__all__}


def label(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", WITH_SNIPPETS, ids=label)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), namespace)
    for value in namespace.values():
        if isinstance(value, ncp.Policy):
            assert value.certificate.coverage > 0


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in LINK.findall(page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{label(page)} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_every_page_is_in_the_contents():
    contents = DOCS / "index.md"
    listed = {contents, *(DOCS / target for target, _ in LINK.findall(contents.read_text()))}
    assert [label(page) for page in DOCS.rglob("*.md") if page not in listed] == []


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_public_arguments_are_documented(name):
    value, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert text
    made_by_users = inspect.isfunction(value) or not (
        issubclass(value, Exception) or value in (ncp.Policy, ncp.Verdict)
    )
    if made_by_users:
        assert [key for key in inspect.signature(value).parameters if not re.search(rf"^\s+{key}:", text, re.M)] == []


def test_every_setting_is_in_the_manual():
    manual = (DOCS / "reference" / "settings.md").read_text()
    assert [field.name for field in dataclasses.fields(ncp.Settings) if f"`{field.name}`" not in manual] == []


def test_the_api_page_lists_the_public_names():
    page = (DOCS / "reference" / "api.md").read_text()
    assert [name for name in PUBLIC if not re.search(rf"`{name}[`(]", page)] == []
    rows = re.findall(r"^\| `(ncp_torch[\w.]+)` \|([^|]*)", page, re.MULTILINE)
    assert rows
    for path, names in rows:
        module = importlib.import_module(path)
        assert [name for name in re.findall(r"`(\w+)`", names) if not hasattr(module, name)] == []


def test_named_files_exist():
    homes = [ROOT, ROOT / "experiments", ROOT / "ncp_torch", ROOT / "ncp_torch" / "certify"]
    for page in PAGES:
        paths = re.findall(r"[` ]((?:\w+/)+\w+\.py)\b", page.read_text())
        assert [path for path in paths if not any((home / path).exists() for home in homes)] == [], label(page)
