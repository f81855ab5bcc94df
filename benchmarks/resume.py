"""Resuming a finished study of millions of cells: the time, and the peak memory of the whole process.

Its records are copies of a thousand real ones, in packs as a run leaves them. They take 9 GB of disk.
"""

import itertools
import json
import re
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import RELEASE, ROOT, Row, earlier_release, run_python
from benchmarks.sweep import TINY
from cyclicdist.core.resources import format_bytes
from cyclicdist.storage.folder import Folder
from cyclicdist.study.folder import records
from cyclicdist.study.folder.catalogue import Catalogue
from cyclicdist.study.scheduling.packing import PACK_CELLS

SCRIPT = """
import json, sys, time
from cyclicdist import run

started = time.perf_counter()
run(json.loads(sys.argv[1]), sys.argv[2], progress=False)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - started, 1024 * int(peak.split()[1]))
"""


def measure(quick: bool) -> Iterator[Row]:
    small = 40_000 if quick else 1_000_000
    with tempfile.TemporaryDirectory() as out, earlier_release() as release:
        resume(release, out, 1000)  # in a format that both read
        folder = Folder(out)
        real = list(records.lines(folder))
        folder.remove([records.CELLS])

        fill(folder, real, range(small))
        # The first time, each may have indexes to write.
        before, now = (min(resume(root, out, small) for _ in range(3)) for root in (release, ROOT))
        work = f"resuming {small:,} cells"
        yield (
            f"{work}: time over {RELEASE}'s",
            f"{now[0] / before[0]:.2f} ({now[0]:.1f} s, {before[0]:.1f} s)",
            "1.1",
        )
        yield (
            f"{work}: peak memory, and {RELEASE}'s",
            f"{format_bytes(now[1])}, {format_bytes(before[1])}",
            "0.6 GB",
        )

        fill(folder, real, range(small, 10 * small))
        seconds, peak = resume(ROOT, out, 10 * small)
        work = f"resuming {10 * small:,} cells"
        yield f"{work}: time over that for a tenth", f"{seconds / now[0]:.1f} ({seconds:.0f} s)", ""
        yield f"{work}: peak memory", format_bytes(peak), "6 GB"


def fill(folder: Folder, real: list[bytes], reps: range) -> None:
    halves = itertools.cycle(re.split(rb'(?<="rep":) ?\d+', line[9:], maxsplit=1) for line in real)
    for start in reps[::PACK_CELLS]:
        bodies = ((b"%d" % rep).join(next(halves)) for rep in range(start, start + PACK_CELLS))
        lines = (b"%08x\t%b" % (zlib.crc32(body), body) for body in bodies)
        folder.write(f"{records.PACK}{start}{records.SUFFIX}", records.join(lines))
    Catalogue(folder, mend=True)  # writes the packs' indexes


def resume(root: Path, out: str, cells: int) -> list[float]:
    """Seconds and bytes."""
    return list(
        map(float, run_python(root, "-c", SCRIPT, json.dumps(TINY | {"repetitions": cells}), out).split())
    )
