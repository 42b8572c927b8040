"""Plain block I/O: the numbered ratios, and their variations."""

import re
import statistics
import subprocess
import time
from pathlib import Path

from .comparison import (
    LARGE_CACHE,
    MANIFEST,
    PREFILL,
    SKINK,
    SMALL_CACHE,
    SPDK,
    TARGET,
    Comparison,
    row,
)
from .load import GENERATOR_CPU, GIB, TARGET_CPU, VOLUME_BYTES, Load, run, settle
from .targets import Skink, Store, bdevio


class Blocks(Comparison):
    def ratio_1(self) -> None:
        title = "1 | 4 KiB random write, depth 128, before cleaning"
        self.rate(title, self.before_cleaning, Load("randwrite", 4096, 128))

    def ratio_2(self) -> None:
        with self.filled(8, SMALL_CACHE) as skink, self.peer(in_memory=False) as theirs:
            skink.write("randwrite", 4096, 3 * 8 * GIB)
            pairs = self.alternate(self.side(skink), theirs, Load("randwrite", 4096, 128))
        title = "2 | The same, half full, after three capacities"
        row(title, "k IOPS", [(a.iops / 1e3, b.iops / 1e3) for a, b in pairs])
        row("2 | Its p99.9", "µs", [(a.p999_us, b.p999_us) for a, b in pairs])

    def ratio_3(self) -> None:
        title = "3 | 4 KiB random write, depth 32, Flush after every 32"
        self.rate(title, self.before_cleaning, Load("randwrite", 4096, 32, flush_every=32))

    def ratio_4(self) -> None:
        with self.filled(8, SMALL_CACHE) as skink:
            title = "4 | 4 KiB random read, depth 128, 5% cached"
            self.rate(title, self.side(skink), Load("randread", 4096, 128))

    def ratio_5(self) -> None:
        with self.filled(8, LARGE_CACHE) as skink, self.peer(in_memory=True) as theirs:
            for own, how in (
                (False, "4 KiB random read, depth 32, all cached"),
                (True, "The same, by skink bench"),
            ):
                pairs = self.alternate(
                    self.side(skink), theirs, Load("randread", 4096, 32, by_skink=own)
                )
                row(f"5 | {how}", "k IOPS", [(a.iops / 1e3, b.iops / 1e3) for a, b in pairs])

    def ratio_6(self) -> None:
        with self.filled(8, LARGE_CACHE) as skink, self.peer(in_memory=True) as theirs:
            pairs = self.alternate(self.side(skink), theirs, Load("randread", 4096, 1))
        row(
            "6 | 4 KiB cached read, depth 1: mean", "µs", [(a.mean_us, b.mean_us) for a, b in pairs]
        )
        row("6 | The same: p99", "µs", [(a.p99_us, b.p99_us) for a, b in pairs])

    def ratio_7(self) -> None:
        with self.filled(8, SMALL_CACHE) as skink:
            for pattern in ("write", "read"):
                title = f"7 | 128 KiB sequential {pattern}, depth 16"
                self.rate(title, self.side(skink), Load(pattern, 128 << 10, 16))

    def ratio_8(self) -> None:
        volume = ("--volume", "v", "--overwrite")

        def rate(store: Store) -> float:
            store.command("volume", "create", "v", "--size", VOLUME_BYTES)
            local_bench(store, PREFILL, [TARGET_CPU], *volume, "--amount", VOLUME_BYTES)
            settle(self.file(16))
            load = Load("randwrite", 4096, 512)
            return local_bench(store, load, [TARGET_CPU], *volume, "--seconds", self.seconds) * 4096

        self.against_stream("8 | Local mode, 4 KiB random write, against fio's 1 MiB writes", rate)

    def ratio_9(self) -> None:
        # The warm-up touches all of the device's memory, as the files are written in advance.
        for pattern, device, volume, warm_up in (
            ("randread", 1536, 1024, 64),
            ("randwrite", 1024, 128, 1280),
        ):
            store = Store(SKINK, self.work / "local", f"mem:{device}M", f"{volume // 10}M")
            load = Load(pattern, 4096, 256)
            limit = ("--seconds", self.seconds, "--size", f"{volume}M", "--warm-up", f"{warm_up}M")
            sides = ([TARGET_CPU, GENERATOR_CPU], [TARGET_CPU])
            rates = [
                [local_bench(store, load, cpus, *limit) for cpus in sides]
                for _ in range(self.pairs)
            ]
            title = f"9 | Local mode on mem:, 4 KiB {pattern}, two cores against one"
            row(title, "k IOPS", [(two / 1e3, one / 1e3) for two, one in rates])

    def ratio_10(self) -> None:
        layouts = [("in sequence", "write", VOLUME_BYTES), ("over 100 TiB", "randwrite", 100 << 40)]
        for layout, pattern, volume in layouts:
            with Skink(SKINK, self.file(8), "0", volume) as skink:
                # The first writes also touch memory that does not grow with the data.
                samples = []
                for amount in (VOLUME_BYTES // 8, VOLUME_BYTES):
                    skink.write(pattern, 4096, amount)
                    skink.await_checkpoint()
                    samples.append((skink.resident_bytes(), skink.status()["used"] // 4096))
                each = (samples[1][0] - samples[0][0]) / (samples[1][1] - samples[0][1])
                print(f"10 | Memory grown per block, 4 GiB written {layout} | {each:.1f} bytes")

    def ratio_11(self) -> None:
        with Skink(SKINK, self.file(8), SMALL_CACHE) as skink:
            idle = [str(SKINK), "write", "v", "--target", f"127.0.0.1:{skink.port}"]
            hosts = [subprocess.Popen(idle, stdin=subprocess.PIPE) for _ in range(8)]
            while len(skink.status()["connected"]) < len(hosts):
                time.sleep(0.1)
            before = cpu_seconds(skink)
            time.sleep(10)
            share = (cpu_seconds(skink) - before) / 10
            for host in hosts:
                host.communicate()
        print(f"11 | CPU with 8 hosts connected and idle | {share:.2%} of a core")

    def ratio_12(self) -> None:
        for unchanged in (400 << 20, 4000 << 20):
            with Skink(SKINK, self.file(8), "0") as skink:
                skink.write(PREFILL.pattern, PREFILL.block_size, unchanged)
                times = []
                for _ in range(self.pairs):
                    skink.await_checkpoint()
                    skink.write(PREFILL.pattern, PREFILL.block_size, 200 << 20)
                    skink.kill()
                    started = time.monotonic()
                    skink.start()
                    times.append(time.monotonic() - started)
                replayed = skink.status()["replayed"] >> 20
            title = f"12 | Restart after a kill, {unchanged >> 20} MiB stored and 200 MiB new"
            print(f"{title} | {statistics.median(times):.2f} s; {replayed} MiB replayed")

    def vary(self, how: str, depths: tuple[int, int], digests: bool, connections: int) -> None:
        """Rows 1 and 5 again."""
        write = Load("randwrite", 4096, depths[0], digests=digests, connections=connections)
        self.rate(f"1 | {how}, depth {write.depth}", self.before_cleaning, write)
        with self.filled(8, LARGE_CACHE) as skink:
            read = Load("randread", 4096, depths[1], digests=digests, connections=connections)
            self.rate(f"5 | {how}, depth {read.depth}", self.side(skink), read, in_memory=True)

    def ratio_digests(self) -> None:
        self.vary("With both digests", (128, 32), True, 1)

    def ratio_connections(self) -> None:
        self.vary("Over 64 connections", (256, 256), False, 64)

    def ratio_driver(self) -> None:
        run(
            "cargo",
            "build",
            "--release",
            *MANIFEST,
            "-p",
            "skink-drivers",
            "--example",
            "instructions",
        )
        for pages, depth in ((1, 32), (1, 1), (32, 32)):
            count = driver_instructions(
                TARGET / "release/examples/instructions", self.work, pages, depth
            )
            print(f"driver | Read of {4 * pages} KiB, depth {depth} | {count:.0f} instructions")

    def ratio_bdevio(self) -> None:
        if not SPDK:
            raise SystemExit("bdevio is part of SPDK; set SPDK_DIR")
        with Skink(SKINK, self.file(8), SMALL_CACHE) as skink:
            skink.command("volume", "create", "sectors", "--size", "1G", "--block-size", 512)
            print(bdevio(SPDK, self.work, skink.port))


def local_bench(store: Store, load: Load, cpus: list[int], *limit: object) -> float:
    shape = ["--pattern", load.pattern, "--block-size", load.block_size, "--depth", load.depth]
    return float(store.bench(*shape, "--cores", ",".join(map(str, cpus)), *limit)["iops"])


def driver_instructions(program: Path, work: Path, pages: int, depth: int) -> float:
    """Those of the queue's two calls, less those of the fake behind the doorbell."""
    reads, counts = 3200, work / "callgrind.out"

    def within(function: str) -> float:
        callgrind = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={counts}"]
        totals = []
        # The difference of two runs leaves out the start.
        for count in (reads, 2 * reads):
            run(*callgrind, f"--toggle-collect={function}", program, count, pages, depth)
            found = re.search(r"^totals: ([1-9]\d*)", counts.read_text(), re.MULTILINE)
            if not found:
                raise SystemExit(f"{program} has no function {function}")
            totals.append(int(found[1]))
        return (totals[1] - totals[0]) / reads

    return within("*NvmeQueue*::submit") + within("*NvmeQueue*::poll") - within("*Fake*::write")


def cpu_seconds(skink: Skink) -> float:
    threads = Path(f"/proc/{skink.process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9
