"""Times batches of small fits beside an earlier commit of jaxls, in one process.

That commit's package is read from git, and imported under another name.
"""

import argparse
import importlib
import re
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import jaxls
from benchmarks import arguments, cache, fits, timing
from benchmarks.fit_times import ratio
from jaxls._core import kernel, lanes


class Row(NamedTuple):
    work: Callable[[], fits.Work]
    gtol: float | None = 1e-4
    method: str = "lbfgs"
    is_mapped: bool = True  # By `vmap`. If not, both run their fits in one kernel.
    x64: bool = False


SMALL = {name: getattr(fits, name) for name in ("curves", "regressions", "extremes")}
ROWS = {
    **{name: Row(work) for name, work in SMALL.items()},
    "rates": Row(fits.rates),
    "bounded-curves": Row(fits.bounded_curves),
    **{f"{name}-default": Row(work, None) for name, work in SMALL.items()},
    **{f"{name}-alone": Row(work, is_mapped=False) for name, work in SMALL.items()},
    **{
        f"{name}-default-alone": Row(work, None, is_mapped=False)
        for name, work in SMALL.items()
    },
    **{m: Row(fits.curves, 1e-6, m, x64=True) for m in ("trust-region", "newton")},
}


def imported(commit: str) -> Any:
    """The package as it was at this commit."""

    def git(*words: str) -> str:
        return subprocess.check_output(["git", *words], encoding="utf-8")

    name, folder = f"jaxls_{git('rev-parse', '--short', commit).strip()}", cache.ROOT
    for path in git("ls-tree", "-r", "--name-only", commit, "jaxls").split():
        target = folder / path.replace("jaxls", name, 1)
        target.parent.mkdir(parents=True, exist_ok=True)
        source = git("show", f"{commit}:{path}")
        target.write_text(re.sub(r"\bjaxls\b", name, source), encoding="utf-8")
    sys.path.append(str(folder))
    return importlib.import_module(name)


def program(package: Any, row: Row, work: fits.Work) -> timing.Program:
    def fit(x0: Any, *data: Any) -> list[Any]:
        options = {"gtol": row.gtol, "max_steps": work.max_steps, **work.box}
        result = package.minimize(work.loss, x0, row.method, args=data, **options)
        return [result.params, result.success, result.num_evals]

    run = jax.vmap(fit)
    if not row.is_mapped and package is not jaxls:  # Today's `vmap` does so by itself.
        run = jax.vmap(lanes._with_rule(fit, kernel.MAX_LANES, is_forced=True))
    return timing.compiled(run, work.x0, *work.data)


def print_row(name: str, old: Any, seconds: float) -> None:
    row = ROWS[name]
    jax.config.update("jax_enable_x64", row.x64)
    work = row.work()
    programs = {"old": program(old, row, work), "new": program(jaxls, row, work)}
    times, outputs = timing.race(programs, seconds)

    def cells(key: str) -> list[str]:
        began = time.process_time()
        jax.block_until_ready(programs[key].run())
        cpu, (_, success, evals) = time.process_time() - began, outputs[key]
        return [
            f"{1e3 * times[key]:,.0f} ({1e3 * cpu:,.0f})",
            f"{evals.mean():.1f}, {success.mean():.1%}",
        ]

    timing.print_row(
        name,
        *cells("old"),
        *cells("new"),
        ratio(times["old"], times["new"]),
        ratio(programs["new"].compile_seconds, programs["old"].compile_seconds),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.release", description=__doc__
    )
    parser.add_argument("--commit", default="f8fac8a", help="(default: %(default)s)")
    parser.add_argument("--seconds", type=float, default=1.0, help="to time each")
    arguments.add_subset(parser, "--only", ROWS)
    options = parser.parse_args()
    old = imported(options.commit)
    timing.print_versions()
    sides = ("ms (of CPU)", "evaluations, successes")
    titles = (f"{when}: {what}" for when in ("Then", "Now") for what in sides)
    timing.print_header("Work", *titles, "Speed", "Compile time")
    for name in options.only:
        print_row(name, old, options.seconds)


if __name__ == "__main__":
    main()
