"""LevelDB and RocksDB, under the workloads of `skink bench kv`."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

from .load import run

KV_KEYS, KV_VALUE_BYTES, KV_CACHE_BYTES = 50_000, 8192, 1 << 30


class KvPeer:
    def __init__(self, name: str, work: Path) -> None:
        self.program, self.data = work / name, work / f"{name}.data"
        source = Path(__file__).with_name("kv_peer.cc")
        flags = ["-O2", "-std=c++17", "-pthread", f"-D{name.upper()}"]
        run("g++", *flags, source, f"-l{name}", "-o", self.program)

    def run(self, clients: int) -> Any:
        shutil.rmtree(self.data, ignore_errors=True)
        rates = run(self.program, self.data, clients, KV_KEYS, KV_VALUE_BYTES, KV_CACHE_BYTES)
        shutil.rmtree(self.data)
        os.sync()
        return json.loads(rates)
