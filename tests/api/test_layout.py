"""The layout that docs/architecture.md describes. import-linter checks the direction of imports."""

import re
import tomllib

from support import ROOT

CONFIG = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]
SOURCES = [
    path.relative_to(ROOT)
    for folder in CONFIG["package-dir"].values()
    for path in (ROOT / folder).rglob("*.py")
]
FOLDERS = {path.parent for path in SOURCES}


def text(path):
    return (ROOT / path).read_text(encoding="utf-8")


def test_every_folder_is_installed_and_documented():
    names = {".".join(("kerneltd", *folder.parts)).removesuffix(".api") for folder in FOLDERS}
    assert names == set(CONFIG["packages"])
    page = text("docs/architecture.md")
    assert [folder for folder in FOLDERS if f"`{folder.as_posix()}/`" not in page] == []


def test_the_paths_in_the_architecture_exist():
    pages = text("docs/architecture.md") + text("CONTRIBUTING.md")
    paths = re.findall(r"`(\w+/[\w/.]*)`", pages)
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_tests_mirror_the_source():
    tests = ROOT / "tests"
    assert {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")} <= FOLDERS


def test_envs_holds_only_envs_and_what_they_import():
    modules = {path.stem: text(path) for path in SOURCES if path.parts[0] == "envs"}
    envs = {name for name, code in modules.items() if re.search(r"-v0``: |-v0``\.", code)}
    used = set(re.findall(r"kerneltd\.envs\.(\w+)", "".join(modules[name] for name in envs)))
    assert set(modules) - envs - used == {"__init__", "registry"}


def test_compiled_code_stays_where_its_cache_notices_edits():
    compiling = [p for p in SOURCES if re.search(r"import numba|from numba|\.compiled ", text(p))]
    assert {path.parts[0] for path in compiling} == {"agents"}
