"""The manual's code runs, top to bottom on each page, and so does each example."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import typer

from geoagg.cli.app import app
from geoagg.jobs.downscale.demo import write_demo_inputs
from geoagg.settings.table import DownscaleJob
from tests.manual.mirror import mirror

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
ANY_SHELL_BLOCK = re.compile(r"^```sh(?: no-run)?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run(arguments, folder, **variables):
    environment = os.environ | {"MPLBACKEND": "agg"} | variables
    done = subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def commands(code):
    """The arguments of each `geoagg` line. A shell's unquoted punctuation splits words here too."""
    for line in code.replace("\\\n", " ").splitlines():
        if line.startswith("geoagg "):
            words = shlex.shlex(line, posix=True, punctuation_chars=True)
            words.whitespace_split = True
            yield list(words)[1:]


def follow(page, folder, **variables):
    """As one script, so that a block sees the variables and files of those above it.

    Commands run in that process too, which saves seconds of imports for each.
    """
    steps = ["from geoagg.cli.app import app as _app"]
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        calls = [f"assert not _app({words}, standalone_mode=False)" for words in commands(code)]
        assert language == "python" or len(calls) == len(code.replace("\\\n", "").splitlines())
        steps += [code] if language == "python" else calls
    (folder / "page.py").write_text("\n".join(steps), encoding="utf-8")
    run([sys.executable, "page.py"], folder, **variables)


@pytest.mark.docs
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if BLOCK.search(p.read_text()) and p != TUTORIAL],
    ids=lambda p: p.stem,
)
def test_page(page, tmp_path):
    write_demo_inputs(tmp_path)
    follow(page, tmp_path)


@pytest.mark.docs
def test_the_tutorial_needs_only_the_nass_download(real_data, tmp_path, tmp_path_factory):
    shutil.copyfile(real_data / "us" / "nass_corn.csv", tmp_path / "nass_corn.csv")
    with mirror(real_data / "us", tmp_path_factory.mktemp("mirror")) as variables:
        follow(TUTORIAL, tmp_path, **variables)
    units = pd.read_csv(tmp_path / "corn" / "units.csv", index_col="unit")
    acres = (units["mapped_share"] * units["area"] / 4046.8564224)[units["source"] == "published"]
    assert len(acres) == 1686
    assert [acres[19169], acres.sum()] == pytest.approx([171_900, 84_592_130], rel=1e-5)
    assert "Fick, S.E." in (tmp_path / "corn" / "report.html").read_text(encoding="utf-8")


@pytest.mark.docs
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.stem)
def test_example(example, tmp_path, request):
    needs_data = '"--data"' in example.read_text()
    data = ["--data", request.getfixturevalue("real_data")] if needs_data else []
    run([sys.executable, example, "--quick", *data], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_command_parses_even_if_it_is_not_run():
    program = typer.main.get_command(app)
    blocks = [code for page in PAGES for code in ANY_SHELL_BLOCK.findall(page.read_text())]
    lines = [words for code in blocks for words in commands(code)]
    assert len(lines) > 20
    for words in lines:
        command = program
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context("geoagg", words)


def test_every_option_in_the_text_exists():
    program = typer.main.get_command(app)
    each = [program, *program.commands.values()]
    known = {flag for command in each for option in command.params for flag in option.opts}
    for script in [*ROOT.glob("examples/*.py"), *ROOT.glob("benchmarks/*.py")]:
        known |= set(re.findall(r'"(--[a-z-]+)"', script.read_text()))
    named = {flag for page in PAGES for flag in re.findall(r"`(--[a-z-]+)", page.read_text())}
    assert named - known == {"--decimals", "--noversioncheck"}  # an example, and one of QGIS's


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \W*\[.*\(docs/(.*?)\)", PAGES[0].read_text(), re.MULTILINE)
    assert sorted(listed) == [page.name for page in PAGES[1:]]


def test_every_setting_has_a_row():
    section = (ROOT / "docs/downscale.md").read_text().split("## Settings")[1].split("\n## ")[0]
    names = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (.*?) \|", section, re.MULTILINE)))
    assert sorted(names) == sorted(DownscaleJob.declared)
