"""Kill runs at seeded moments, and compare their ends with that of a run that was left alone.

A test runs this as a script. It forks, so that xda is imported once and not for each of the jobs.
"""

import itertools
import os
import random
import signal
import sys
import warnings
from pathlib import Path

import dask
from programs import Case

import xda

#: The moments are those just before something is changed on the disk, or a program is started.
EVENTS = {"os.rename", "os.mkdir", "os.remove", "os.rmdir", "os.symlink", "os.chmod"}
EVENTS |= {"shutil.copyfile", "subprocess.Popen"}
CYCLES, KILLS = 3, 20


def run(case, **keywords):
    bias = xda.BiasCorrection("platform", anchors=["buoy"])
    model = case.model(jobs=2, retries=0)
    return case.cycle(CYCLES, model, method="enkf", lag=1, bias=bias, min_members=2, **keywords)


def new_case(folder):
    case = Case(folder, members=3)
    case.fail(2, 3, *["exit"] * 9)  # so that a member is rebuilt
    return case


def is_killed(case, moment):
    if (child := os.fork()) == 0:
        count = itertools.count()

        def watch(event, _):
            if event in EVENTS and next(count) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(watch)
        run(case, keep=2)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return bool(status)


def files_of(case):
    paths = case.run.glob(f"cycle_{CYCLES:04d}/[as]*/*/restart.nc")
    return {path.relative_to(case.run): path.read_bytes() for path in paths}


def main(folder):
    alone, events = new_case(folder / "alone"), []
    sys.addaudithook(lambda event, _: event in EVENTS and events.append(event))
    expected, rng, kills = run(alone, keep=2), random.Random(0), 0
    longest = len(events) // CYCLES
    assert len(files_of(alone)) == 6
    while kills < KILLS:
        case = new_case(folder / f"after_{kills}")
        while kills < KILLS and is_killed(case, rng.randrange(longest)):
            kills += 1
            for home in case.run.glob("cycle_*/forecast/*"):
                assert len([*home.glob("*/xda.json")]) <= 1, "a finished member was run again"
        result = run(case, keep=2)
        assert files_of(case) == files_of(alone)
        for part in ("analysis", "statistics", "learned", "smoothed"):
            assert getattr(result, part).equals(getattr(expected, part)), part
        assert sorted(path.name for path in case.run.glob("cycle_*")) == [
            "cycle_0002",
            "cycle_0003",
        ]
    print(kills, "kills")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with dask.config.set(scheduler="synchronous"):  # a fork has none of the parent's threads
        main(Path(sys.argv[1]))
