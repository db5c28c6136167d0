"""Runs the manual's `python` and `sh` blocks, page by page. Other blocks need outside data or an
install.
"""

import doctest
import json
import re
import sys
import warnings

import pytest

import dipgm_fast as dg
from dipgm_fast import estimators

from ..processes import ROOT, mpiexec, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = sorted((ROOT / "docs" / "examples").glob("*.py"))


def examples(page):
    return re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def run_blocks(blocks, folder):
    names = {"__name__": "example"}
    for language, code in blocks:
        if language == "sh":
            run(["sh", "-ec", code.replace("mpiexec -n", " ".join(mpiexec("")))], folder)
        elif language == "script":
            (folder / "example.py").write_text(code, encoding="utf-8")
            run([sys.executable, "-W", "error::UserWarning", "example.py"], folder)
        elif script := re.match(r"# (\w+\.py)\n", code):
            (folder / script[1]).write_text(code, encoding="utf-8")
        else:
            exec(code, names)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_blocks(examples(page), tmp_path)


def released_examples():
    """Those that today's manual does not have word for word, and so does not run anyway."""
    seen = [list(map(list, examples(page))) for page in PAGES]
    seen += [[["script", script.read_text(encoding="utf-8")]] for script in SCRIPTS]
    for file in sorted((ROOT / "tests" / "stored").glob("examples-*.json")):
        for page, blocks in json.loads(file.read_text(encoding="utf-8")).items():
            if blocks not in seen:
                seen.append(blocks)
                yield pytest.param(blocks, id=f"{file.stem}/{page}")


@pytest.mark.parametrize("blocks", list(released_examples()))
def test_each_releases_examples_still_run(blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_blocks(blocks, tmp_path)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_scripts_run(script, tmp_path):
    assert run([sys.executable, "-W", "error::UserWarning", script], tmp_path).stdout
    assert (tmp_path / f"{script.stem}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "name", [name for name in (*dg.__all__, *estimators.__all__) if not name.startswith("_")]
)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    described = getattr(dg, name, None) or getattr(estimators, name)
    lines = doctest.DocTestParser().get_examples(described.__doc__)
    assert lines
    with warnings.catch_warnings():
        exec(
            "".join(
                [examples(ROOT / "docs" / "reference.md")[0][1], *(line.source for line in lines)]
            ),
            names,
        )


def test_the_readmes_example_converges_soon():
    exec(next(code for language, code in examples(PAGES[0]) if language == "python"), names := {})
    assert names["result"].converged and names["result"].n_iter < 300


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE
            )
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [
        name
        for name in dg.__all__
        if not name.startswith("_") and not re.search(rf"\b{name}\b", manual)
    ] == []
