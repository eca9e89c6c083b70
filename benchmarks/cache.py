"""Keeps the peers' results on disk. They do not vary between runs, as times do."""

import hashlib
import importlib.metadata
import inspect
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).with_name(".cache")


def cached(
    name: str,
    compute: Callable[[], Any],
    *,
    code: Iterable[Any],
    packages: Iterable[str],
) -> Any:
    """Returns `compute()` as JSON gives it back, from the disk if it is there.

    A change to the source of the modules or functions in `code`, or to the version of
    JAX or of one of the `packages`, computes it again.
    """
    sources = [inspect.getsource(part) for part in code]
    versions = [importlib.metadata.version(p) for p in ("jax", *packages)]
    digest = hashlib.sha256(repr((sources, versions)).encode()).hexdigest()[:12]
    path = ROOT / f"{name}-{digest}.json"
    if not path.exists():
        write_json(path, compute())
    return json.loads(path.read_text())


def write_json(path: Path, data: Any) -> None:
    """Writes by renaming, so that an interruption leaves no half-written file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(data, indent=1))
    partial.replace(path)
