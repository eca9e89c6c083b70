"""The shape of the package."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxls

PACKAGE = Path(jaxls.__file__).parent
LAYERS = ["_searches", "_driver", "_adapter", "_methods", "_plot"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    assert {p.parent.name for p in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for height, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            for name in imports(path):
                package, *inner = name.split(".")
                assert package != "jaxls" or inner[0] in LAYERS[: height + 1], path
                assert "_src" not in inner, path


def test_importing_changes_no_setting_and_touches_no_device():
    program = """
import sys, jax, optax
before = dict(jax.config.values)
import jaxls
assert dict(jax.config.values) == before
assert not {"matplotlib", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # It raises once a backend has started.
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
