"""The examples that users see first."""

import json
import re
import subprocess
import sys
from pathlib import Path

from numpy.testing import assert_allclose

import fbhf_jax as fbhf

ROOT = Path(__file__).parents[1]


def test_the_readme_example_runs_in_float32_and_importing_sets_nothing():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    script = (
        "import jax\nbefore = dict(jax.config.values)\nimport fbhf_jax.experiment\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        f"{example}\nassert solution.success and solution.x.dtype == 'float32'"
    )
    subprocess.run([sys.executable, "-X", "utf8", "-W", "error", "-c", script], cwd=ROOT, check=True, timeout=300)


def test_the_notebook_runs():
    cells = json.loads((ROOT / "notebooks" / "first_problem.ipynb").read_text(encoding="utf-8"))["cells"]
    names = {}
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), names)
    assert_allclose(names["gain"], names["solution"].v, rtol=0.01)
    assert names["impossible"].status == fbhf.Status.INFEASIBLE
