"""What every comparison shares: the files, the two sides, and the alternation."""

import os
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .load import GIB, VOLUME_BYTES, Load, Result, fio, settle, skink_bench, spdk_perf, written_file
from .targets import Skink, Spdk, Store

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
SKINK = TARGET / "release/skink"
MANIFEST = ("--manifest-path", ROOT / "Cargo.toml")
SPDK = Path(os.environ["SPDK_DIR"]) if "SPDK_DIR" in os.environ else None
# Under 5% of the volume, and more than all of it.
SMALL_CACHE, LARGE_CACHE = "200M", "4200M"
PREFILL = Load("write", 128 << 10, 16)
STREAM = Load("write", 1 << 20, 16)

Side = Callable[[Load], Result]


class Comparison:
    def __init__(self, work: Path, pairs: int, seconds: int) -> None:
        self.work, self.pairs, self.seconds = work, pairs, seconds

    def file(self, gibibytes: int, twin: bool = False) -> Path:
        return written_file(self.work / f"{gibibytes}g{'-twin' * twin}.img", gibibytes * GIB)

    def generate(self, port: int, load: Load) -> Result:
        # spdk_nvme_perf cannot send Flush.
        if SPDK and not (load.flush_every or load.by_skink):
            return spdk_perf(SPDK, port, load, self.seconds)
        return skink_bench(SKINK, port, load, "--seconds", self.seconds)

    @contextmanager
    def peer(self, in_memory: bool) -> Iterator[Side]:
        file = self.file(4)
        if not SPDK:
            yield lambda load: fio(file, load, self.seconds)
            return
        with Spdk(SPDK, self.work, None if in_memory else file) as spdk:

            def measure(load: Load) -> Result:
                with spdk.running() as port:
                    result = self.generate(port, load)
                settle(file)
                return result

            if in_memory:
                with spdk.running() as port:
                    skink_bench(SKINK, port, PREFILL, "--amount", VOLUME_BYTES)
            yield measure

    @contextmanager
    def filled(self, gibibytes: int, cache: str, twin: bool = False) -> Iterator[Skink]:
        with Skink(SKINK, self.file(gibibytes, twin), cache) as skink:
            skink.write(PREFILL.pattern, PREFILL.block_size, VOLUME_BYTES)
            skink.await_checkpoint()
            yield skink

    def side(self, skink: Skink) -> Side:
        def measure(load: Load) -> Result:
            result = self.generate(skink.port, load)
            skink.await_checkpoint()
            return result

        return measure

    def before_cleaning(self, load: Load) -> Result:
        with self.filled(16, SMALL_CACHE) as skink:
            result = self.side(skink)(load)
            if skink.status()["lifetime"]["blocks_moved"] > 0:
                raise SystemExit("cleaning started during a run; give fewer --seconds")
            return result

    def alternate(self, ours: Side, theirs: Side, load: Load) -> list[tuple[Result, Result]]:
        return [(ours(load), theirs(load)) for _ in range(self.pairs)]

    def rate(self, title: str, ours: Side, load: Load, in_memory: bool = False) -> None:
        with self.peer(in_memory) as theirs:
            pairs = self.alternate(ours, theirs, load)
        row(title, "k IOPS", [(a.iops / 1e3, b.iops / 1e3) for a, b in pairs])

    def against_stream(self, title: str, rate: Callable[[Store], float]) -> None:
        """Local mode's bytes a second, against fio's sequential writes to the same file."""
        file, pairs = self.file(16), []
        for _ in range(self.pairs):
            ours = rate(Store(SKINK, self.work / "local", file, SMALL_CACHE))
            settle(file)
            theirs = fio(file, STREAM, self.seconds).iops * STREAM.block_size
            settle(file)
            pairs.append((ours / 1e6, theirs / 1e6))
        row(title, "MB/s", pairs)


def row(title: str, unit: str, pairs: list[tuple[float, float]]) -> None:
    ours, theirs = (statistics.median(side) for side in zip(*pairs))
    ratios = [a / b for a, b in pairs]
    spread = f"**{statistics.median(ratios):.2f}×** ({min(ratios):.2f}–{max(ratios):.2f})"
    print(f"{title} | {ours:.1f} {unit} | {theirs:.1f} {unit} | {spread}", flush=True)
