"""The code in the README, the manual, the docstrings and the examples runs."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxls

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := BLOCK.findall(path.read_text(encoding="utf-8")))
}
NEW_PROCESS = re.compile(r"^# In a new process\.$", re.MULTILINE)
NNX = "from flax import nnx"
MODULES = [module.name for module in pkgutil.walk_packages(jaxls.__path__, "jaxls.")]


def run(script, folder):
    """Runs a script as a user would, in a process with JAX's default settings."""
    done = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_blocks(blocks, folder):
    for script in NEW_PROCESS.split("\n".join(blocks)):
        (folder / "page.py").write_text(script, encoding="utf-8")
        run("page.py", folder)


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.slow
def test_the_blocks_of_a_page_run_in_order(page, tmp_path):
    run_blocks([block for block in PAGES[page] if NNX not in block], tmp_path)


@pytest.mark.slow
@pytest.mark.usefixtures("nnx")
def test_the_recipe_for_nnx_runs(tmp_path):
    setup, *others = PAGES["recipes.md"]
    (recipe,) = (block for block in others if NNX in block)
    run_blocks([setup, recipe], tmp_path)


def test_the_checkpointed_fit_resumes_in_a_new_process():
    saves, resumes = NEW_PROCESS.split("\n".join(PAGES["minimizer.md"]))
    assert "pickle.dumps" in saves and "pickle.loads" in resumes


@pytest.mark.slow
def test_docstrings():
    names = {"jaxls": jaxls, "jax": jax, "jnp": jnp, "optax": optax}
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.check_tracer_leaks(False),
    ):
        results = [
            doctest.testmod(importlib.import_module(name), extraglobs=names)
            for name in MODULES
        ]
    assert sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results)


def test_the_manual_covers_the_public_names():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"::: jaxls\.(\w+)", reference)) == set(jaxls.__all__)
    statuses = (ROOT / "docs/statuses.md").read_text(encoding="utf-8")
    for status in [*jaxls.Status, *jaxls.MinimizeStatus]:
        assert f"| {status.value} | `{status.name}` |" in statuses
    methods = (ROOT / "docs/methods.md").read_text(encoding="utf-8")
    assert all(f"`{name}(" in methods for name in jaxls.methods.__all__)


def test_the_manual_lists_every_page_and_example():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert all(f"](docs/{p.name}) |" in readme for p in ROOT.glob("docs/*.md"))
    index = (ROOT / "docs/index.md").read_text(encoding="utf-8")
    assert all(f"| `{p.name}` |" in index for p in ROOT.glob("examples/*.py"))


def percentages(text):
    return [float(number) for number in re.findall(r"([\d.]+)%", text)]


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.\d+", text)]


# What each example must show.
EXAMPLES = {
    "digits.py": lambda out: min(percentages(out)) > 95,
    "many_searches.py": lambda out: re.search(r"\b49\d\d\d CONVERGED", out),
    "minibatch.py": lambda out: percentages(out)[-1] > 96,
    "learn_preconditioner.py": lambda out: numbers(out)[-1] < numbers(out)[0] / 2,
    "lifetimes.py": lambda out: (
        "262144 CONVERGED" in out and 66 < percentages(out)[0] < 69
    ),
}
# These compute for too long to be part of the suite.
SLOW_EXAMPLES = {"burgers_network.py", "factorize_digits.py"}


@pytest.mark.parametrize(
    "name", sorted({p.name for p in ROOT.glob("examples/*.py")} - SLOW_EXAMPLES)
)
@pytest.mark.slow
def test_example(name, tmp_path):
    output = run(ROOT / "examples" / name, tmp_path)
    assert EXAMPLES[name](output), output
