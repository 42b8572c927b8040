"""Loads, and the programs that generate them."""

import json
import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

GIB = 1 << 30
VOLUME_BYTES = 4 * GIB
NQN = "nqn.2014-08.org.nvmexpress:uuid:00000000-0000-4000-8000-000000000000"
TARGET_CPU, GENERATOR_CPU = (sorted(os.sched_getaffinity(0)) * 2)[:2]


@dataclass(frozen=True)
class Load:
    pattern: str
    block_size: int
    depth: int
    flush_every: int = 0
    # Whether `skink bench` generates it, even if spdk_nvme_perf could.
    by_skink: bool = False
    digests: bool = False
    # They share the depth.
    connections: int = 1


@dataclass(frozen=True)
class Result:
    iops: float
    mean_us: float
    p99_us: float
    p999_us: float


def run(*command: object) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def pinned(cpu: int | str, *command: object) -> list[str]:
    return [str(word) for word in ("taskset", "-c", cpu, *command)]


def skink_bench(skink: Path, port: int, load: Load, *limit: object) -> Result:
    flush = ["--flush-every", load.flush_every] if load.flush_every else []
    target = ["--target", f"127.0.0.1:{port}", "--nsid", 1, "--overwrite", "--json"]
    shape = ["--pattern", load.pattern, "--block-size", load.block_size]
    queues = ["--queues", load.connections, "--depth", load.depth // load.connections]
    options = [*target, *shape, *queues, *flush, *["--digests"] * load.digests, *limit]
    report = json.loads(run(*pinned(GENERATOR_CPU, skink, "bench", *options)))
    return Result(report["iops"], *(report["latency_us"][it] for it in ("mean", "p99", "p999")))


def spdk_perf(spdk: Path, port: int, load: Load, seconds: int) -> Result:
    address = f"trtype:TCP adrfam:IPv4 traddr:127.0.0.1 trsvcid:{port} subnqn:{NQN}"
    memory = ["--no-huge", "-s", 256 + 8 * load.connections, "-c", hex(1 << GENERATOR_CPU)]
    shape = ["-w", load.pattern, "-o", load.block_size, "-q", load.depth, "-t", seconds, "-L"]
    lines = ["-P", load.connections, *["-H", "-I"] * load.digests]
    output = run(spdk / "build/bin/spdk_nvme_perf", "-r", address, *memory, *shape, *lines)
    total = re.search(r"^Total\s*:\s*([\d.]+)\s+[\d.]+\s+([\d.]+)", output, re.MULTILINE)
    tails = re.findall(r" 99\.[09]0000%\s*:\s*([\d.]+)us", output)
    if not total or len(tails) != 2:
        raise SystemExit(f"spdk_nvme_perf printed no result:\n{output}")
    return Result(float(total[1]), float(total[2]), *map(float, tails))


def fio(file: Path, load: Load, seconds: int) -> Result:
    flush = [f"--fdatasync={load.flush_every}"] if load.flush_every else []
    how = ["--name=raw", "--direct=1", "--ioengine=io_uring", "--time_based", "--norandommap"]
    shape = [f"--rw={load.pattern}", f"--bs={load.block_size}", f"--iodepth={load.depth}"]
    where = [f"--filename={file}", f"--runtime={seconds}", "--output-format=json"]
    output = run(*pinned(TARGET_CPU, "fio", *how, *shape, *where, *flush))
    side = json.loads(output)["jobs"][0]["read" if "read" in load.pattern else "write"]
    tails = (side["clat_ns"]["percentile"][it] / 1e3 for it in ("99.000000", "99.900000"))
    return Result(side["iops"], side["lat_ns"]["mean"] / 1e3, *tails)


def written_file(path: Path, size: int) -> Path:
    """A file whose every block has been written, so that neither side pays for allocating it."""
    if not path.exists() or path.stat().st_size != size:
        chunk = os.urandom(1 << 20)
        with path.open("wb") as file:
            for _ in range(size >> 20):
                file.write(chunk)
            file.flush()
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return path


def settle(path: Path) -> None:
    """Keeps one side's cached writes out of the other's turn."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
