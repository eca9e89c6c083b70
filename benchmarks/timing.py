"""Compiles programs, times them side by side, and prints Markdown tables."""

import importlib.metadata
import os
import platform
import random
import statistics
import time
from typing import Any, NamedTuple

import jax

MIN_ROUNDS, MAX_ROUNDS = 5, 400


class Program(NamedTuple):
    """A function of no arguments, and what compiling it cost."""

    run: Any
    compile_seconds: float = float("nan")
    temp_bytes: float = float("nan")


def compiled(fun, *arguments, repeats=1):
    """`fun` on these arguments, with its least time to trace, lower and compile."""
    seconds = float("inf")
    for _ in range(repeats):
        jax.clear_caches()
        began = time.perf_counter()
        executable = jax.jit(fun).lower(*arguments).compile()
        seconds = min(seconds, time.perf_counter() - began)
    temp_bytes = executable.memory_analysis().temp_size_in_bytes
    return Program(lambda: executable(*arguments), seconds, temp_bytes)


def race(programs, seconds=1.0):
    """Each program's median time and its output, from rounds in shuffled order.

    A program drops out once it has run for `seconds`, so that a slow one does not
    leave the close contenders with few rounds.
    """
    outputs = {name: jax.block_until_ready(p.run()) for name, p in programs.items()}
    times = {name: [] for name in programs}
    shuffler = random.Random(0)
    for done in range(MAX_ROUNDS):
        order = [n for n in programs if done < MIN_ROUNDS or sum(times[n]) < seconds]
        shuffler.shuffle(order)
        for name in order:
            began = time.perf_counter()
            jax.block_until_ready(programs[name].run())
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(ts) for name, ts in times.items()}, outputs


def print_header(*columns):
    print()
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells):
    texts = (f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def print_versions(*packages):
    versions = (f"{p} {importlib.metadata.version(p)}" for p in ("jax", *packages))
    device = jax.devices()[0].device_kind
    print(
        f"{', '.join(versions)}; {device}, {os.cpu_count()} cores, {platform.machine()}"
    )
