"""Starts and stops the targets that are measured."""

import json
import os
import re
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from .load import GENERATOR_CPU, NQN, TARGET_CPU, VOLUME_BYTES, Load, pinned, run, skink_bench


class Store:
    """A fresh store on one device."""

    def __init__(self, binary: Path, directory: Path, device: object, cache: str) -> None:
        self.binary, self.directory = binary, directory
        self.command("format", "--force", "--link", device, "--ram-cache", cache)

    def command(self, *words: object) -> str:
        return run(self.binary, "--dir", self.directory, *words)

    def bench(self, *words: object) -> Any:
        return json.loads(self.command("bench", *words, "--json"))


class Skink(Store):
    """An appliance on one file, with one volume. Unless `confined`, its programs may use any CPU."""

    def __init__(
        self,
        binary: Path,
        file: Path,
        cache: str,
        volume: int = VOLUME_BYTES,
        confined: bool = True,
    ) -> None:
        self.cpus = [TARGET_CPU] if confined else [TARGET_CPU, GENERATOR_CPU]
        super().__init__(binary, file.with_suffix(".store"), file, cache)
        self.command("volume", "create", "v", "--size", volume)
        self.start()

    def status(self) -> Any:
        return json.loads(self.command("status", "--json"))

    def call(self, method: str, **params: object) -> None:
        with socket.socket(socket.AF_UNIX) as line:
            line.connect(str(self.directory / "control.sock"))
            request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
            line.sendall(f"{json.dumps(request)}\n".encode())
            if error := json.loads(line.makefile().readline()).get("error"):
                raise SystemExit(f"{method} failed: {error['message']}")

    def resident_bytes(self) -> int:
        found = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())
        assert found
        return int(found[1]) << 10

    def remote_bench(self, *words: object) -> Any:
        bench = [self.binary, "--dir", self.directory, "bench", *words, "--json"]
        return json.loads(run(*pinned(GENERATOR_CPU, *bench)))

    def start(self) -> None:
        serve = ["serve", "--listen", "127.0.0.1:0", "--cores", TARGET_CPU, "--nqn", NQN]
        command = pinned(
            ",".join(map(str, self.cpus)), self.binary, "--dir", self.directory, *serve
        )
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        )
        assert self.process.stdout
        self.port = int(self.process.stdout.readline().rsplit(":")[-1])

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def write(self, pattern: str, block_size: int, amount: int) -> None:
        depth = 128 if block_size == 4096 else 16
        skink_bench(self.binary, self.port, Load(pattern, block_size, depth), "--amount", amount)

    def await_checkpoint(self) -> None:
        while self.status()["replay"] > 0:
            time.sleep(0.1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def config(subsystem: str, *calls: tuple[str, dict[str, Any]]) -> dict[str, Any]:
    methods = [{"method": method, "params": params} for method, params in calls]
    return {"subsystem": subsystem, "config": methods}


class Spdk:
    """nvmf_tgt on a file, or in memory. It never sleeps, so it is frozen between its turns."""

    def __init__(self, spdk: Path, work: Path, file: Path | None) -> None:
        self.port = free_port()
        blocks = {"name": "disk", "block_size": 4096}
        if file:
            disk = ("bdev_aio_create", {**blocks, "filename": str(file)})
        else:
            disk = ("bdev_malloc_create", {**blocks, "num_blocks": VOLUME_BYTES // 4096})
        address = {"trtype": "TCP", "adrfam": "IPv4", "traddr": "127.0.0.1"}
        listener = {"nqn": NQN, "listen_address": {**address, "trsvcid": str(self.port)}}
        target = config(
            "nvmf",
            ("nvmf_create_transport", {"trtype": "TCP", "max_queue_depth": 256}),
            ("nvmf_create_subsystem", {"nqn": NQN, "allow_any_host": True}),
            ("nvmf_subsystem_add_ns", {"nqn": NQN, "namespace": {"bdev_name": "disk"}}),
            ("nvmf_subsystem_add_listener", listener),
        )
        settings = work / "spdk.json"
        settings.write_text(json.dumps({"subsystems": [config("bdev", disk), target]}))
        memory = ["--no-huge", "--no-pci", "-s", "1024" if file else "5200"]
        command = [str(spdk / "build/bin/nvmf_tgt"), *memory, "-m", hex(1 << TARGET_CPU)]
        with (work / "spdk.log").open("w") as log:
            arguments = ["--no-rpc-server", "--disable-cpumask-locks", "--json", str(settings)]
            self.process = subprocess.Popen([*command, *arguments], stdout=log, stderr=log)
        while not self.listening():
            if self.process.poll() is not None:
                raise SystemExit(f"nvmf_tgt did not start; see {work / 'spdk.log'}")
            time.sleep(0.1)
        self.process.send_signal(signal.SIGSTOP)

    def listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    @contextmanager
    def running(self) -> Iterator[int]:
        self.process.send_signal(signal.SIGCONT)
        try:
            yield self.port
        finally:
            self.process.send_signal(signal.SIGSTOP)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()


def bdevio(spdk: Path, work: Path, port: int) -> str:
    """Runs SPDK's block-device tests against the target on `port`, and returns their summary."""
    address = {"trtype": "TCP", "adrfam": "IPv4", "traddr": "127.0.0.1", "trsvcid": str(port)}
    attach = ("bdev_nvme_attach_controller", {"name": "skink", "subnqn": NQN, **address})
    settings = work / "bdevio.json"
    settings.write_text(json.dumps({"subsystems": [config("bdev", attach)]}))
    memory = ["--no-huge", "--no-pci", "-s", 1024, "--no-rpc-server", "--disable-cpumask-locks"]
    # It insists on three threads, which here share whatever CPUs there are.
    cpus = ",".join(map(str, os.sched_getaffinity(0)))
    output = run(
        spdk / "test/bdev/bdevio/bdevio", *memory, "-m", f"[(0-2)@({cpus})]", "--json", settings
    )
    return output[output.index("Run Summary") :].strip()
