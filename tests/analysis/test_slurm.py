"""An analysis through dask-jobqueue, and members through sbatch, on a one-node Slurm on loopback.

The tests start it themselves. They run only with XDA_TEST_SLURM=1, and need
Debian's ``slurm-wlm`` and ``munge``.
"""

import getpass
import os
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from distributed import Client
from numpy.testing import assert_allclose
from problems import regional
from programs import Case

import xda

pytestmark = [
    pytest.mark.skipif(not os.environ.get("XDA_TEST_SLURM"), reason="XDA_TEST_SLURM is not set"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),  # dask-jobqueue's own
]

CONFIGURATION = """
ClusterName=xda
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES State=UP
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(is_ready, log):
    for _ in range(120):
        if is_ready():
            return
        time.sleep(0.25)
    pytest.fail(f"Slurm could not start:\n{log.read_text()[-2000:]}")


@pytest.fixture
def slurm(monkeypatch):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        log, key = folder / "log", folder / "munge.key"
        output = stack.enter_context(log.open("w"))

        def start(*command):
            process = stack.enter_context(subprocess.Popen(command, stdout=output, stderr=output))
            stack.callback(process.terminate)

        def node_is_idle():
            return b"idle" in subprocess.run(["sinfo"], capture_output=True, timeout=60).stdout

        key.touch(0o600)
        key.write_bytes(os.urandom(128))
        settings = {"ports": (free_port(), free_port()), "user": getpass.getuser()}
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, **settings))
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        monkeypatch.setenv("PATH", os.environ["PATH"] + ":/usr/sbin")
        files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed"))
        start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, log)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        wait_until(node_is_idle, log)
        yield


def test_files_to_files_on_two_jobs(slurm, tmp_path):
    from dask_jobqueue import SLURMCluster

    problem = regional()
    problem.prior.da.to_netcdf(tmp_path / "prior/m{member}.nc")
    with (
        SLURMCluster(
            cores=1,
            memory="2 GB",
            log_directory=str(tmp_path),
            scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--host", "127.0.0.1", "--no-dashboard"],
        ) as cluster,
        Client(cluster) as client,
    ):
        cluster.scale(2)
        client.wait_for_workers(2, timeout=120)
        assert len(set(client.run(os.getenv, "SLURM_JOB_ID").values())) == 2
        prior = xda.open_ensemble(tmp_path / "prior", chunks={"lat": 3})
        analysis = prior.da.letkf(problem.obs.chunk(obs=20), localization="900 km")
        analysis.da.to_netcdf(tmp_path / "analysis/m{member}.nc")
    expected = problem.prior.da.letkf(problem.obs, localization="900 km")
    assert_allclose(xda.open_ensemble(tmp_path / "analysis")["t"], expected["t"], atol=1e-8)


def test_members_run_through_sbatch(slurm, tmp_path):
    case = Case(tmp_path, members=3)
    case.fail(1, 2, "exit")
    (tmp_path / "case/job.sh.j2").write_text(f"#!/bin/sh\necho job $SLURM_JOB_ID\n{case.command}\n")
    command = "sbatch --wait --output=xda.log --open-mode=append job.sh"
    result = case.cycle(model=case.model(command=command, jobs=3))
    logs = [log.read_text() for log in case.run.rglob("xda.log")]
    assert len({line for log in logs for line in log.splitlines() if line[:4] == "job "}) == 7
    assert "exit status was 1" in (case.run / "failures.log").read_text()
    assert result.analysis.equals(case.cycle(folder=tmp_path / "direct").analysis)
