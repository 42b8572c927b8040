"""The same life of a store at the usual size, and at ten times that."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from .comparison import SKINK, Comparison, row
from .load import GIB, run
from .targets import Skink


class Scale(Comparison):
    def live(self, times: int) -> dict[str, float]:
        """4 GiB scattered over 10 TiB, 100 more volumes and 100 snapshots, all `times` over."""
        costs, count, file = {}, 100 * times, self.work / "scale.img"

        @contextmanager
        def timed(what: str) -> Iterator[None]:
            started = time.monotonic()
            yield
            costs[f"{what}, ms"] = 1000 * (time.monotonic() - started)

        amount = ("bs=1M", f"count={4096 * times}")
        with timed("Write as much with dd"):
            run("dd", "if=/dev/zero", f"of={file}", "oflag=direct", *amount)
        with file.open("wb") as sparse:
            sparse.truncate(6 * GIB * times)
        with Skink(SKINK, file, "0", times * 10 << 40) as skink:
            idle = skink.resident_bytes()
            with timed("Write 4 KiB blocks at random"):
                skink.write("randwrite", 4096, 4 * GIB * times)
            with timed("Make the volumes"):
                for number in range(count):
                    skink.call("volume.create", name=f"v{number}", size=GIB)
            with timed("Take the snapshots of the large one, with 256 KiB written after each"):
                for number in range(count):
                    skink.call("snapshot.create", snapshots=[f"v@{number}"])
                    skink.call("write", volume="v", offset=number * GIB, data="x" * (256 << 10))
            costs["Memory beyond an empty store's, MiB"] = (skink.resident_bytes() - idle) / 2**20
            with timed("List them"):
                skink.command("volume", "list")
                skink.command("snapshot", "list")
            with timed("Restart after a kill"):
                skink.kill()
                skink.start()
            with timed("Read as much with dd"):
                run("dd", f"if={file}", "of=/dev/null", "iflag=direct", *amount)
            with timed("Scrub"):
                skink.command("scrub")
            with timed("Delete the snapshots"):
                for number in range(count):
                    skink.call("snapshot.delete", snapshot=f"v@{number}")
            with timed("Delete the volumes"):
                for number in range(count):
                    skink.call("volume.delete", name=f"v{number}")
                skink.call("volume.delete", name="v")
        file.unlink()
        return costs

    def ratio_scale(self) -> None:
        pairs = [(self.live(10), self.live(1)) for _ in range(self.pairs)]
        for what in pairs[0][0]:
            title, unit = what.rsplit(", ", 1)
            row(f"scale | {title}", unit, [(large[what], usual[what]) for large, usual in pairs])
