"""The README's example, and every Python block of the manual. `python tests/test_examples.py PAGE` runs one page.

A page runs from top to bottom in a fresh interpreter, as it would for a reader, with warnings as errors. Each result
that a block binds to a name must be a success, unless the block looks at a `Status` itself. To leave a block out, put
`<!-- not run: the reason -->` on the line above it.
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?P<skip><!-- not run: .+ -->\s*)?^ *```(?:python|py)\b.*\n(?P<code>(?s:.*?))^ *```", re.MULTILINE)


def blocks(page):
    """The blocks to run, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    kept = [match for match in BLOCK.finditer(text) if not match["skip"]]
    return ["\n" * text.count("\n", 0, match.start("code")) + textwrap.dedent(match["code"]) for match in kept]


def run_page(page):
    names = {"__name__": "__main__"}
    for block in blocks(page):
        before = dict(names)
        exec(compile(block, page, "exec"), names)
        # Imported late, since a page may set up devices first.
        from fbhf_jax import Solution

        for name, value in names.items():
            if isinstance(value, Solution | OptimizeResult) and value is not before.get(name) and "Status" not in block:
                assert np.all(value.success), f"{page.name}: `{name}` is no success.\n{value}"


def python(*arguments, cwd):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": path, "MPLBACKEND": "agg"}
    command = [sys.executable, "-X", "utf8", "-W", "error", *arguments]
    subprocess.run(command, cwd=cwd, env=environment, check=True, timeout=600)


RECIPES = ROOT / "docs" / "recipes.md"  # test_recipes.py runs this page, and checks its results
PAGES = [page for page in sorted((ROOT / "docs").rglob("*.md")) if blocks(page) and page != RECIPES]


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT / "docs").as_posix())
def test_a_page_of_the_manual_runs(page, tmp_path):
    python(__file__, page, cwd=tmp_path)


def test_the_readme_example_runs_in_float32_and_importing_sets_nothing(tmp_path):
    script = (
        "import jax\nbefore = dict(jax.config.values)\nimport fbhf_jax.experiment\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        f"{blocks(ROOT / 'README.md')[0]}\nassert solution.success and solution.x.dtype == 'float32'"
    )
    python("-c", script, cwd=tmp_path)


@pytest.mark.long
def test_the_readme_solves_its_cvxpy_model(tmp_path):
    check = "import numpy\nassert numpy.allclose(x.value, [0.7, 0.3, 0], atol=1e-5)"
    python("-c", f"{blocks(ROOT / 'README.md')[1]}\n{check}", cwd=tmp_path)


def test_a_failed_result_fails_its_page_unless_the_block_is_left_out(tmp_path):
    page = tmp_path / "page.md"
    block = "```python\nimport scipy.optimize\nresult = scipy.optimize.OptimizeResult(success=False)\n```\n"
    page.write_text(f"<!-- not run: it fails -->\n{block}")
    run_page(page)
    page.write_text(f"<!-- not run: it fails -->\n{block}\n{block}")
    with pytest.raises(AssertionError, match="`result` is no success"):
        run_page(page)


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
