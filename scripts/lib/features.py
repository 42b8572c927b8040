"""Transactions, snapshots, and what is built on them."""

import statistics

from .comparison import LARGE_CACHE, ROOT, SKINK, SMALL_CACHE, TARGET, Comparison, row
from .etcd import puts_a_second
from .kv import KV_CACHE_BYTES, KV_KEYS, KvPeer
from .load import TARGET_CPU, Load, run, settle
from .targets import Skink, Store


class Features(Comparison):
    def ratio_isotope(self) -> None:
        def goodput(store: Store) -> float:
            how = ["--seconds", self.seconds, "--cores", TARGET_CPU, "--svg", self.work]
            rows = store.bench("isotope", "--blocks", 1024, *how)["rows"]
            return next(float(row["goodput"]) for row in rows if row["marks"])

        self.against_stream("isotope | Durable goodput on 1,024 blocks, with marks", goodput)

    def ratio_snapshots(self) -> None:
        for cache, kind in ((LARGE_CACHE, "all cached"), (SMALL_CACHE, "5% cached")):
            with self.filled(8, cache) as many, self.filled(8, cache, twin=True) as none:
                for number in range(100):
                    many.command("snapshot", "create", f"v@{number}")
                    for skink in (many, none):
                        skink.write("randwrite", 4096, 10 << 20)
                load = Load("randread", 4096, 128)
                pairs = self.alternate(self.side(many), self.side(none), load)
            title = f"snapshots | 4 KiB random read with 100 snapshots against none, {kind}"
            row(title, "k IOPS", [(a.iops / 1e3, b.iops / 1e3) for a, b in pairs])

    def ratio_kv(self) -> None:
        peers = [KvPeer(name, self.work) for name in ("leveldb", "rocksdb")]
        for clients in (4, 16, 64, 128):
            runs = []
            for _ in range(self.pairs):
                store = Store(SKINK, self.work / "local", self.file(16), str(KV_CACHE_BYTES))
                (ours,) = store.bench("kv", "--clients", clients, "--keys", KV_KEYS)
                settle(self.file(16))
                runs.append([ours, *(peer.run(clients) for peer in peers)])
            for work in ("fillrandom", "readrandom", "ycsb_a", "deleterandom"):
                ours, *theirs = ([it[work] / 1e3 for it in side] for side in zip(*runs))
                faster = max(theirs, key=statistics.median)
                both = " and ".join(f"{statistics.median(it):.1f}" for it in theirs)
                title = f"kv | {work}, {clients} clients; LevelDB and RocksDB do {both}"
                row(title, "k/s", list(zip(ours, faster)))

    def ratio_fs(self) -> None:
        for clients in (1, 8, 64):
            pairs = []
            for _ in range(self.pairs):
                store = Store(SKINK, self.work / "local", self.file(16), SMALL_CACHE)
                (rates,) = store.bench("fs", "--clients", clients, "--seconds", self.seconds)
                settle(self.file(16))
                pairs.append((rates["files"] / 1e6, rates["durable_volume"] / 1e6))
            row(f"fs | 16 KiB random writes against the volume's, {clients} clients", "MB/s", pairs)

    def ratio_programs(self) -> None:
        run(ROOT / "programs/examples/build", self.work)
        with Skink(SKINK, self.file(8), SMALL_CACHE, confined=False) as skink:
            runs = [skink.remote_bench("programs", self.work) for _ in range(self.pairs)]
        for way in ("walk", "hinted"):
            pairs = [(it["lookup"][way], it["lookup"]["program"]) for it in runs]
            row(f"programs | Lookup by the client, {way}, against the program", "µs", pairs)
        for scans in zip(*(it["scans"] for it in runs)):
            for cost, unit, scale in (("bytes", "kB", 1e-3), ("seconds", "ms", 1e3)):
                pairs = [(it["program"][cost] * scale, it["client"][cost] * scale) for it in scans]
                row(f"programs | {scans[0]['query']}, against the client", unit, pairs)

    def ratio_log(self) -> None:
        for clients in (1, 16, 64, 256):
            runs = []
            for _ in range(self.pairs):
                with Skink(SKINK, self.file(8), SMALL_CACHE) as skink:
                    how = ("--clients", clients, "--seconds", self.seconds)
                    (ours,) = skink.remote_bench("log", *how)
                settle(self.file(8))
                puts = puts_a_second(TARGET / "tools", self.work, clients, self.seconds)
                runs.append({**ours, "etcd": puts})
            for one, other in (
                ("appends", "etcd"),
                ("batched_appends", "etcd"),
                ("positions", "cached_reads"),
            ):
                pairs = [(it[one] / 1e3, it[other] / 1e3) for it in runs]
                row(f"log | {one} against {other}, {clients} at once", "k/s", pairs)
