"""Every code block in the README and the manual, and every example, is run."""

import re
import runpy
import shlex
import shutil

import pytest
from support import ROOT

import kerneltd as ktd
from kerneltd.scripts.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Installers, servers, the benchmarks, and the full reproduction, which another test runs smaller.
NOT_RUN = re.compile(
    r"venv|pip |pytest|tensorboard |dask |python benchmarks/|kerneltd reproduce|--scheduler"
)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, undrawn):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "page"}
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for language, code in re.findall(r"```(python|bash)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in re.split(r"\n|&&", code.replace("\\\n", " ")):
            if line.strip() and not NOT_RUN.search(line):
                program, *arguments = shlex.split(line, comments=True)
                assert program == "kerneltd"
                main(arguments)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples_run(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example), run_name="__main__")
    assert "error" in capsys.readouterr().out


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ktd.__all__ if not re.search(rf"`{name}\b", text)] == []
