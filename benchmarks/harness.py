"""Interleaved timing, result checks and Markdown tables."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

CORES = os.cpu_count() or 1
_BURST_SECONDS = 0.03


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(contenders: dict[str, Callable[[], Any]], rounds: int = 9) -> dict[str, np.ndarray]:
    """Each contender's time in each round. They take turns, so that drift hits all alike.

    A turn is the median of a short burst, which lets the last contender's threads go to sleep.
    """
    bursts = {}
    for name, work in contenders.items():
        seconds(work)
        warm = seconds(work)
        bursts[name] = 1 if warm > 0.5 else max(3, int(_BURST_SECONDS / warm))
    times = [
        [
            np.median([seconds(work) for _ in range(bursts[name])])
            for name, work in contenders.items()
        ]
        for _ in range(rounds)
    ]
    return dict(zip(contenders, np.transpose(times), strict=True))


def milliseconds(times: np.ndarray) -> str:
    return f"{float(f'{1e3 * np.median(times):.3g}'):g}"


def ratio(ours: np.ndarray, theirs: np.ndarray) -> str:
    """The median of the rounds' ratios."""
    value = float(np.median(ours / theirs))
    return f"{value:.2f}" if value >= 0.1 else f"{value:.2g}"


def check(name: str, result: Any, expected: Any, tolerance: float) -> None:
    """Stop unless `result` is right, relative to the size of `expected`."""
    error = np.max(abs(np.asarray(result) - np.asarray(expected))) / np.max(
        abs(np.asarray(expected))
    )
    if not error <= tolerance:
        raise SystemExit(f"{name} is wrong: relative error {error:.1e}, above {tolerance:.1e}")


def table(title: str, header: list[str], rows: Iterable[list[Any]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def describe_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next(
        (line.split(": ")[1] for line in lines if "model name" in line), platform.machine()
    )
    print(f"{model}, {CORES} cores; JAX {jax.__version__} on {jax.devices()[0].device_kind}")


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():
        # Linux lets `ru_maxrss` inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A module-level function's JSON result in a new process with x64 on, and its peak GB."""
    module = sys.modules[function.__module__].__spec__.name
    program = (
        f"import json, {module}, benchmarks.harness as harness\n"
        f"result = {module}.{function.__name__}(*{arguments!r})\n"
        "print(json.dumps([result, harness.peak_gigabytes()]))"
    )
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    return tuple(json.loads(output.splitlines()[-1]))
