import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import TINY_FLAGS, cli

from morec.example import __main__ as example
from morec.settings import TYPES
from reproduce import experiments
from reproduce.bench import ablate
from reproduce.bench import run as bench
from reproduce.plant import control, service

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def test_every_name_in_the_paper_map_exists():
    names = re.findall(r"`([^`]+)`", (ROOT / "PAPER_MAP.md").read_text())
    tests = "".join(path.read_text() for path in ROOT.glob("tests/*/test_*.py"))
    checked = 0
    for name in names:
        if name.startswith("test_"):
            assert f"def {name}(" in tests
        elif name.endswith(".py"):
            assert (ROOT / name).is_file()
        elif re.match(r"(morec|tabular|refrigerator)\.", name):
            pkgutil.resolve_name(name)
        else:
            continue
        checked += 1
    assert checked > 80


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_settings_in_the_docs_exist(page):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for section, name in re.findall(r"--(\w+)\.(?:no-)?([\w-]+)", text):
        assert f"{section}.{name.replace('-', '_')}" in TYPES or page.name == "CHANGELOG.md"


def test_every_setting_that_a_message_names_exists():
    source = "".join(path.read_text() for path in ROOT.glob("morec/**/*.py"))
    named = {f"{x}.{y.replace('-', '_')}" for x, y in re.findall(r"--(\w+)\.(\w[\w-]*)", source)}
    assert len(named) > 10 and named <= set(TYPES)


def test_tutorial_runs(tmp_path, monkeypatch, capsys):
    """Its own commands and code, at a tiny budget."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("morec.runs.sample.LONGEST_HORIZON", 100)
    text = (ROOT / "docs/tutorial.md").read_text()
    commands = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    for words in map(shlex.split, commands):
        if words[:3] == ["python", "-m", "morec.example"]:
            monkeypatch.setattr(sys, "argv", words[2:])
            example.main()
        else:
            assert words[0] == "morec"
            cli(capsys, *words[1:], *{"train": TINY_FLAGS, "export": ["--force"]}.get(words[1], []))
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert 0 <= names["valve"].item() <= 100 and names["memory"].any()
    assert (tmp_path / "runs/room/report.html").exists()


def test_wheel_trains_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    ignore = shutil.ignore_patterns(".*", "runs", "out", "build", "*.egg-info", "__pycache__")
    shutil.copytree(
        ROOT,
        source,
        ignore=lambda folder, names: ignore(folder, names) if folder == str(ROOT) else [],
    )
    install = "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target"
    subprocess.run(
        [sys.executable, *install, tmp_path / "site", source], check=True, capture_output=True
    )
    shutil.rmtree(source)
    assert {path.parent.name for path in tmp_path.glob("site/*/__init__.py")} == {
        "morec",
        "tabular",
        "refrigerator",
    }
    code = "import morec.cli; morec.cli.main(); print(morec.__file__)"
    command = [sys.executable, "-c", code, "train", "hopper-random-v2", *TINY_FLAGS]
    done = subprocess.run(command, cwd=tmp_path / "site", capture_output=True, text=True)
    assert "normalized_score" in done.stdout and str(tmp_path) in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("script", "page", "whole", "abridged"),
    [
        (experiments, "results", 2, 3),
        (control, "controller", 1, 0),
        (service, "controller", 1, 0),
        (bench, "judge", 1, 1),
    ],
)
def test_score_tables_in_the_docs_are_those_of_the_result_files(
    tmp_path, capsys, script, page, whole, abridged
):
    """An abridged table may leave rows to the script, but never a group's mean or a lead."""
    script.main([f"--results={tmp_path}"])
    printed = tables_in(capsys.readouterr().out)
    shown = tables_in((ROOT / f"docs/{page}.md").read_text())
    headers = printed.keys() & shown.keys()
    assert len(headers) == whole + abridged and all(shown[x] <= printed[x] for x in headers)
    assert sum(shown[x] == printed[x] for x in headers) == whole
    left_out = [row for x in headers for row in printed[x] - shown[x]]
    assert not [row for row in left_out if row.startswith(("|meanof", "|lead"))]


def test_the_table_of_mechanisms_is_that_of_the_result_files(capsys):
    ablate.main([])
    _, _, *rows = capsys.readouterr().out.replace(" ", "").splitlines()
    page = (ROOT / "docs/method.md").read_text().replace(" ", "")
    assert len(rows) > 10 and all(row in page for row in rows)


def tables_in(text):
    """The rows of the Markdown tables, by their header, which several may share."""
    found = re.findall(r"(?m)^(\|.*)\n\|.*\n((?:\|.*\n)*)", text.replace(" ", "") + "\n")
    tables = {header: set() for header, _ in found}
    for header, rows in found:
        tables[header] |= set(rows.splitlines())
    return tables
