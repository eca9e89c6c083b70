"""The shape of the package."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import jaxls

ROOT = Path(__file__).parents[1]
PACKAGE = Path(jaxls.__file__).parent
FLOORS = {
    "_core": 1,
    "_searches": 2,
    "_linalg": 2,
    "_objective": 2,
    "_driver": 3,
    "_methods": 3,
    "_optax": 4,
    "_minimize": 4,
    "_least_squares": 5,
    "_plot": 5,
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    assert {p.parent.name for p in PACKAGE.glob("*/__init__.py")} == set(FLOORS)
    for folder, floor in FLOORS.items():
        allowed = {folder, *(name for name in FLOORS if FLOORS[name] < floor)}
        for path in (PACKAGE / folder).rglob("*.py"):
            for name in imports(path):
                package, *inner = name.split(".")
                assert package != "jaxls" or inner[0] in allowed, (path, name)


def test_no_private_name_of_jax_or_optax_is_used():
    private = re.compile(r"\b(jax|jaxlib|optax|jnp|lax)(\.\w+)*\._[a-z]|DO_NOT_USE")
    for folder in (PACKAGE, ROOT / "examples"):
        for path in folder.rglob("*.py"):
            text = "\n".join([path.read_text(encoding="utf-8"), *imports(path)])
            assert not private.search(text), path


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
