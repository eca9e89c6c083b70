"""Many devices and processes. JAX fixes both at start-up, so these start their own."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.driver import fit_in_processes
from tests.driver.fit_in_processes import LOOPBACK

ROOT = Path(__file__).parents[2]


@contextlib.contextmanager
def python(*arguments, devices):
    """A Python process on this many CPU devices. It does not outlive the block."""
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=env | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("path", "devices"),
    [("tests/driver/on_four_devices.py", 4), ("tests/minimize/on_two_devices.py", 2)],
)
@pytest.mark.slow
def test_on_several_devices(path, devices):
    with python("-m", "pytest", path, devices=devices) as run:
        report, _ = run.communicate(timeout=900)
    assert run.returncode == 0, report


@pytest.mark.slow
def test_two_processes_take_the_trials_of_one():
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    with (
        python("-m", fit_in_processes.__name__, port, 0, devices=1) as first,
        python("-m", fit_in_processes.__name__, port, 1, devices=1) as second,
    ):
        outputs = [run.communicate(timeout=120)[0] for run in (first, second)]
    assert first.returncode == second.returncode == 0
    one, other = (json.loads(output.splitlines()[-1]) for output in outputs)

    weights, trials = fit_in_processes.fit(fit_in_processes.ROWS)
    assert one == other
    assert one["hosts"] == [LOOPBACK]
    assert one["trials"] == trials.tolist()
    assert max(trials) > 1
    assert_allclose(one["weights"], weights, rtol=1e-9)
