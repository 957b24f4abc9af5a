"""One `hpcrom run` from a given source tree, with its time and its peak memory."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from common import BIN, Row, require


def launch(
    source: Path,
    study: str | Path,
    folder: Path,
    *,
    ranks: int = 1,
    overrides: Sequence[str] = (),
    limit: float = threading.TIMEOUT_MAX,
) -> Row:
    """The run's summary, its `wall` time, and the `peak_megabytes` of its largest rank.

    A run that takes more than `limit` seconds is `cut_off`, and has no summary.
    """
    shutil.rmtree(folder, ignore_errors=True)
    command = [BIN / "mpiexec", "-n", str(ranks), sys.executable, "-m", "hpcrom", "run", study]
    command += ["-o", folder, *(f"--set={override}" for override in overrides)]
    log = folder.with_suffix(".log")
    start = time.perf_counter()
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=source,
            stdout=output,
            stderr=output,
            env=os.environ | {"PYTHONPATH": str(source)},
        )
        timer = threading.Timer(limit, process.terminate)
        timer.start()
        try:
            # Unlike `process.wait`, this tells the largest peak among the process's descendants.
            _, process.returncode, usage = os.wait4(process.pid, 0)
        finally:
            timer.cancel()
    wall = time.perf_counter() - start
    if wall >= limit:
        return {"wall": limit, "cut_off": True}
    require(process.returncode == 0, f"the run in {folder} failed; see {log}")
    summary = json.loads((folder / "summary.json").read_text())
    measured = {"wall": wall, "cut_off": False, "peak_megabytes": usage.ru_maxrss * 1.024e-3}
    return dict(summary | measured)
