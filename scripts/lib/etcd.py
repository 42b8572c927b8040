"""A one-member etcd, under durable puts through its gRPC interface."""

import json
import os
import re
import shutil
import subprocess
import time
import urllib.request
from pathlib import Path

from .load import run
from .targets import free_port


def revision(url: str) -> int:
    request = urllib.request.Request(f"{url}/v3/kv/range", data=b'{"key": "AA=="}')
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
        return int(json.load(answer)["header"]["revision"])


def puts_a_second(tools: Path, work: Path, clients: int, seconds: int) -> float:
    """Of 1 KiB, with so many in flight. It may use every CPU."""
    url, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    data, body = work / "etcd.data", work / "put.grpc"
    message = b"\x0a\x03key\x12\x80\x08" + os.urandom(1024)
    body.write_bytes(b"\0" + len(message).to_bytes(4) + message)
    command = [shutil.which("etcd") or str(tools / "etcd"), "--data-dir", str(data)]
    command += ["--listen-client-urls", url, "--advertise-client-urls", url]
    command += ["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]
    command += ["--initial-cluster", f"default={peer}"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as etcd:
        try:
            while etcd.poll() is None:
                try:
                    revision(url)
                    break
                except OSError:
                    time.sleep(0.1)
            before = revision(url)
            grpc = ["-H", "content-type: application/grpc", "-H", "te: trailers", "-d", body]
            output = run(
                "h2load", *grpc, "-m", clients, "-D", seconds, f"{url}/etcdserverpb.KV/Put"
            )
            # Counted by etcd, since gRPC reports failures with status 200.
            done = revision(url) - before
        finally:
            etcd.kill()
    shutil.rmtree(data)
    os.sync()
    if not done or not re.search(r"\b0 failed", output):
        raise SystemExit(f"etcd has refused the puts:\n{output}")
    return done / seconds
