"""The example notebooks, and the line of progress, in a real Jupyter kernel."""

import os
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))
BLANK = {"text/plain": "", "text/html": ""}

pytestmark = pytest.mark.docs


class ThisInterpreter(KernelSpecManager):
    """Starts the tests' own Python, whatever kernels are installed."""

    def get_kernel_spec(self, kernel_name):
        argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        return KernelSpec(argv=argv, language="python")


class Client(NotebookClient):
    """Keeps each cell's messages about progress, since its outputs hold only the last."""

    def process_message(self, msg, cell, cell_index):
        if msg["content"].get("transient", {}).get("display_id"):
            cell.metadata.setdefault("progress", []).append(msg["content"]["data"])
        return super().process_message(msg, cell, cell_index)


def execute(notebook, folder, **options):
    """Run a notebook in `folder`, and return its cells of code."""
    manager = AsyncKernelManager(kernel_spec_manager=ThisInterpreter())
    client = Client(notebook, manager, timeout=600, startup_timeout=180, **options)
    # The kernel chooses matplotlib's backend, and the user's own start-up files stay out of it.
    variables = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    variables["IPYTHONDIR"] = str(folder.with_name(f"{folder.name}-ipython"))
    client.execute(cwd=folder, env=variables, cleanup_kc=True)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def lines(cell):
    """Each text that the cell's line of progress showed."""
    return [data["text/plain"] for data in cell.metadata.get("progress", []) if data != BLANK]


def assert_line_is_gone(cell):
    shown = cell.metadata.get("progress", [])
    assert shown[-1:] in ([], [BLANK])
    assert not any("<progress" in out.get("data", {}).get("text/html", "") for out in cell.outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    for cell in notebook.cells:
        assert not cell.get("outputs")
        assert cell.get("execution_count") is None


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings_and_leaves_no_file(path, tmp_path):
    cells = execute(nbformat.read(path, as_version=4), tmp_path)
    outputs = [output for cell in cells for output in cell.outputs]
    # IPython shows a failing `_repr_html_` as an error, but lets the cell succeed.
    assert not [output for output in outputs if output.output_type == "error"]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    views = sum("<iframe" in output.get("data", {}).get("text/html", "") for output in outputs)
    assert views == (2 if path.stem == "county_crops" else 0)
    for cell in cells:
        assert_line_is_gone(cell)
    assert not list(tmp_path.iterdir())


CELLS = {
    "setup": """
        import threading, time
        from concurrent.futures import ThreadPoolExecutor
        from geoagg.progress import advance, listening

        def work(seconds, stage="Working"):
            end = time.monotonic() + seconds
            done = 0
            while time.monotonic() < end:
                done += 1
                advance(stage, done, 100_000)
                time.sleep(0.001)
    """,
    "short": "work(0.01)",
    "short, then the user's own": "work(0.01); time.sleep(2)",
    "listened to": "with listening(lambda *stage: None): work(2)",
    "long": "work(3, '<b>Working')",
    "one long step": """
        def wait():
            advance("Waiting")
            time.sleep(2.5)
        wait()
    """,
    "error": "work(2.5); 1 / 0",
    "threads": "with ThreadPoolExecutor(4) as pool: list(pool.map(work, [2.5] * 4))",
    "result": """
        class Slow:
            def _repr_html_(self):
                work(2.5)
                return "<p>Done</p>"
        Slow()
    """,
    "library": """
        import dask.array, geopandas, numpy, rioxarray, shapely, xarray
        import geoagg

        def slowly(block):
            time.sleep(2.5)
            return block

        values = dask.array.ones((4, 4)).map_blocks(slowly, meta=numpy.empty((0, 0)))
        layer = xarray.DataArray(values, {"y": [3.5, 2.5, 1.5, 0.5], "x": [0.5, 1.5, 2.5, 3.5]})
        units = geopandas.GeoDataFrame({"id": [1]}, geometry=[shapely.box(0, 0, 4, 4)], crs=4326)
        members = geoagg.overlay({"slow": layer.rio.write_crs(4326)}, units, id="id")
    """,
    "step": "members = geoagg.cache_members(members)",
}


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    sources = [nbformat.v4.new_code_cell(dedent(source)) for source in CELLS.values()]
    notebook = nbformat.v4.new_notebook(cells=sources)
    executed = execute(notebook, tmp_path_factory.mktemp("progress"), allow_errors=True)
    return dict(zip(CELLS, executed, strict=True))


@pytest.mark.parametrize("name", ["short", "short, then the user's own", "listened to"])
def test_no_progress_shows(cells, name):
    assert not cells[name].outputs


@pytest.mark.parametrize("name", ["long", "one long step", "error", "threads", "result", "step"])
def test_long_work_shows_one_line_that_goes(cells, name):
    cell = cells[name]
    assert lines(cell)
    assert_line_is_gone(cell)
    assert [output.output_type for output in cell.outputs].count("display_data") == 1
    errors = [output.ename for output in cell.outputs if output.output_type == "error"]
    assert errors == ["ZeroDivisionError"] * (name == "error")


def test_the_line_counts_a_few_times_a_second(cells):
    cell = cells["long"]
    assert 2 <= len(lines(cell)) <= 12
    assert lines(cell)[0].startswith("<b>Working: ")
    assert " of 100,000 (" in lines(cell)[0]
    assert "&lt;b&gt;Working" in cell.metadata["progress"][0]["text/html"]


def test_a_result_that_reports_progress_still_shows(cells):
    assert cells["result"].outputs[-1].data["text/html"] == "<p>Done</p>"


def test_progress_does_not_import_ipython():
    script = "import sys, geoagg.progress as p; p.advance('A'); assert 'IPython' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
