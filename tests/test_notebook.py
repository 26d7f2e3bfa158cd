from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def test_the_notebook_for_a_gpu_runs_from_top_to_bottom(tmp_path):
    (tmp_path / "benchmarks").symlink_to(ROOT / "benchmarks")
    notebook = nbformat.read(ROOT / "examples" / "gpu.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    *_, study, figure, benchmark = (c.outputs for c in notebook.cells if c.cell_type == "code")
    assert any("replications in float64 on" in output.get("text", "") for output in study)
    assert "image/png" in figure[0].data
    assert "Geometric mean" in benchmark[0].text
