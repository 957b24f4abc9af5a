"""Generated problems with exact states and rates: what their models get wrong.

    python benchmarks/bench_generated.py --seeds 0-19,33 --workers 1 --keep generated-runs

Each problem that is kept has a folder with its study, its run, and result.json, which holds
an example of each kind of fault. The problems are described in tests/generated/problems.py.
"""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path

from common import HERE, Row, Setup

sys.path.append(str(HERE.parent / "tests"))
from generated.comparison import Result, run_and_compare
from generated.problems import FAMILIES, generate

SEEDS = range(200)
TIME_LIMIT = 400
"""The seconds after which a run is asked to stop."""
GRACE = 60
"""The further seconds, for stopping or for the comparison, after which its process is killed."""


def measure(setup: Setup) -> list[Row]:
    seeds = SEEDS[:2] if setup.quick else SEEDS
    return benchmark(seeds, setup.work / "generated", workers=os.cpu_count() or 1)


def benchmark(
    seeds: Sequence[int],
    folder: Path,
    *,
    workers: int,
    time_limit: float = TIME_LIMIT,
    rates: bool = True,
) -> list[Row]:
    """Prints each problem as it ends. Returns the totals of each family, and then those of all."""
    rows = []
    for seed, seconds, result in in_pool(seeds, folder, workers, time_limit, rates):
        problem = generate(seed)
        row = {
            "seed": seed,
            "family": problem.family,
            "parameters": len(problem.parameters),
            "fields": len(problem.fields),
            "seconds": seconds,
            **vars(result),
        }
        print(
            f"{seed:3d} {problem.family:18} parameters {row['parameters']}  fields {row['fields']}"
            f" {seconds:6.1f} s  warnings {len(result.warnings):2d}  {listing(result.faults)}",
            flush=True,
        )
        problem_folder(folder, seed).mkdir(parents=True, exist_ok=True)
        (problem_folder(folder, seed) / "result.json").write_text(json.dumps(row, indent=2) + "\n")
        rows.append(row)

    totals = []
    for family in FAMILIES:
        if members := [row for row in rows if row["family"] == family]:
            totals.append(total(family, members))
    totals.append(total("all", rows))
    print_totals(totals)
    return totals


def problem_folder(folder: Path, seed: int) -> Path:
    return folder / f"{seed:03d}"


def total(name: str, rows: list[Row]) -> Row:
    seeds_by_fault: dict[str, list[int]] = {}
    for row in sorted(rows, key=lambda row: row["seed"]):
        for kind in row["faults"]:
            seeds_by_fault.setdefault(kind, []).append(row["seed"])
    return {
        "work": name,
        "problems": len(rows),
        "faultless": sum(not row["faults"] for row in rows),
        "warned": sum(bool(row["warnings"]) for row in rows),
        "seconds": sum(row["seconds"] for row in rows),
        "counts": sum((row["counts"] for row in rows), Counter()),
        "faults": sum((row["faults"] for row in rows), Counter()),
        "seeds": seeds_by_fault,
    }


def listing(counts: Counter) -> str:
    return ", ".join(f"{kind} {count}" for kind, count in counts.most_common()) or "-"


def print_totals(totals: list[Row]) -> None:
    print("\nBy family")
    for row in totals:
        share = f"{row['faultless']:3d} of {row['problems']:3d} faultless"
        print(f"  {row['work']:18} {share} {row['seconds']:7.0f} s  {listing(row['faults'])}")
    overall = totals[-1]
    print(f"\nBy kind, among {listing(overall['counts'])}")
    for kind, count in overall["faults"].most_common():
        seeds = ",".join(map(str, overall["seeds"][kind]))
        print(f"  {kind:27} {count:6d}  seeds {seeds}")


def serve(connection: Connection, folder: Path, time_limit: float, rates: bool) -> None:
    """The life of a worker: it takes seeds and sends back results, until it gets None."""
    for seed in iter(connection.recv, None):
        place = problem_folder(folder, seed)
        connection.send(run_and_compare(generate(seed), place, time_limit=time_limit, rates=rates))


class Worker:
    """A process that runs one problem after another, and so imports DOLFINx only once."""

    def __init__(self, folder: Path, time_limit: float, rates: bool) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, far_end = context.Pipe()
        self.process = context.Process(target=serve, args=(far_end, folder, time_limit, rates))
        self.process.start()
        far_end.close()
        self.patience = time_limit + GRACE

    def begin(self, seed: int) -> None:
        self.seed = seed
        self.start = time.perf_counter()
        self.connection.send(seed)

    def seconds(self) -> float:
        return time.perf_counter() - self.start

    def result(self) -> Result | None:
        """None while the work goes on. A crash or a hang is a fault, and ends the process."""
        failure = Result(run_seconds=self.seconds())
        if self.connection.poll():
            try:
                return self.connection.recv()
            except (EOFError, ConnectionError):
                self.kill()
                failure.add_fault("process died", got=f"exit code {self.process.exitcode}")
                return failure
        if self.seconds() > self.patience:
            self.kill()
            failure.add_fault("run timed out", got="the process was killed")
            return failure
        return None

    def finish(self) -> None:
        self.connection.send(None)
        self.process.join(GRACE)
        self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.join()


def in_pool(
    seeds: Sequence[int], folder: Path, workers: int, time_limit: float, rates: bool
) -> Iterator[tuple[int, float, Result]]:
    """The seed, the seconds and the result of each problem, in the order in which they end."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    waiting = deque(seeds)
    busy: list[Worker] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                busy.append(Worker(folder, time_limit, rates))
                busy[-1].begin(waiting.popleft())
            wait([worker.connection for worker in busy], timeout=1)
            for worker in list(busy):
                result = worker.result()
                if result is None:
                    continue
                yield worker.seed, worker.seconds(), result
                if not worker.process.is_alive():
                    busy.remove(worker)
                elif waiting:
                    worker.begin(waiting.popleft())
                else:
                    worker.finish()
                    busy.remove(worker)
    finally:
        for worker in busy:
            worker.kill()


def seed_list(text: str) -> list[int]:
    """The seeds of a text such as "0-19,33", each once."""
    seeds: list[int] = []
    for part in text.split(","):
        first, _, last = part.partition("-")
        stretch = range(int(first), int(last or first) + 1)
        if not stretch:
            raise argparse.ArgumentTypeError(f"{part} holds no seed")
        seeds += stretch
    return list(dict.fromkeys(seeds))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seeds", type=seed_list, default=SEEDS, help="by default 0-199")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the studies and runs")
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, help="of a run, in seconds")
    parser.add_argument("--no-rates", action="store_true", help="do not ask for growth rates")
    arguments = parser.parse_args()
    if arguments.workers < 1:
        parser.error("--workers must be 1 or more")
    with tempfile.TemporaryDirectory() as scratch:
        benchmark(
            arguments.seeds,
            (arguments.keep or Path(scratch)).absolute(),
            workers=arguments.workers,
            time_limit=arguments.time_limit,
            rates=not arguments.no_rates,
        )


if __name__ == "__main__":
    main()
