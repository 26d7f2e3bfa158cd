from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def test_the_notebook_for_a_gpu_runs_from_top_to_bottom(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "gpu.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    _, check, study = (cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    assert "Every number is right" in check[0].text
    assert "Replications a second" in check[0].text
    assert any("replications in float64 on" in output.get("text", "") for output in study)
    assert "image/png" in study[-1].data
