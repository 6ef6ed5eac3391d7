"""A real Slurm of one node, on a private host."""

import os
import re
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.deploy.host import Host, private_host
from tests.faults.helpers import wait_until

ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY"}


def _configuration(folder):
    return {
        "ClusterName": "throwaway",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmUser": "root",
        # A requeued job is held back until its old credential expires. Tests release it when they are ready.
        "AuthInfo": f"socket={folder}/munge.socket,cred_expire=3600",
        "StateSaveLocation": folder / "controller",
        "SlurmdSpoolDir": folder / "node",
        **{f"{daemon}PidFile": folder / f"{daemon}.pid" for daemon in ("Slurmctld", "Slurmd")},
        **{f"{daemon}LogFile": folder / f"{daemon}.log" for daemon in ("Slurmctld", "Slurmd")},
        "ProctrackType": "proctrack/linuxproc",  # needs no cgroups
        "MailProg": "/bin/true",
        "MessageTimeout": 60,
        "KillWait": 10,
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        # The node claims more than the machine may have, so that the recipes' own requests fit.
        "SlurmdParameters": "config_overrides",
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=32768",
        "PartitionName": "main Nodes=localhost Default=YES",
    }


@dataclass(frozen=True)
class Slurm:
    host: Host
    folder: Path

    @property
    def env(self):
        return {"SLURM_CONF": str(self.folder / "slurm.conf")}

    def run(self, *words, cwd="/", env=None):
        return self.host.run(*words, cwd=cwd, env=os.environ | self.env | (env or {}))

    def queue(self):
        return self.run("squeue", "--noheader", "--format=%i").split()

    def submit(self, *words, cwd, env=None):
        return BatchJob(self, self.run("sbatch", "--parsable", *words, cwd=cwd, env=env).strip(), cwd)

    def logs(self):
        return "\n".join(file.read_text()[-3000:] for file in self.folder.glob("*.log"))


@dataclass(frozen=True)
class BatchJob:
    slurm: Slurm
    id: str
    folder: Path

    def __getitem__(self, field):
        return re.search(rf"\b{field}=(\S+)", self.slurm.run("scontrol", "show", "job", self.id))[1]

    @property
    def output(self):
        return (self.folder / f"dist-escape-{self.id}.out").read_text()

    @property
    def log(self):
        file = self.folder / f"dist-escape-{self.id}.log"
        return file.read_text() if file.exists() else ""

    def wait_until(self, condition, what):
        """Fails at once if the job ends first."""

        def holds():
            state, result = self["JobState"], condition()
            assert result or state not in ENDED, f"{state} before {what}\n{self.log}"
            return result

        wait_until(holds, what, lambda: f"{self.log}\n{self.slurm.logs()}", pause=0.3)

    def wait_for_restart(self, count):
        self.wait_until(
            lambda: (self["Restarts"], self["JobState"]) == (str(count), "PENDING"), "it is requeued"
        )

    def release(self):
        # Not "now": the node refuses a credential that dates from the second in which it revoked the last.
        self.slurm.run("scontrol", "update", f"JobId={self.id}", "StartTime=now+2")

    def finish(self, state="COMPLETED", exit_code="0:0"):
        self.wait_until(lambda: self["JobState"] in ENDED, "it ends")
        assert (self["JobState"], self["ExitCode"]) == (state, exit_code), self.log


@contextmanager
def throwaway_slurm():
    # Not under pytest's folder: munge wants a short path that everyone may traverse.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as name, private_host() as host:
        folder = Path(name)
        folder.chmod(0o755)
        slurm = Slurm(host, folder)
        lines = [f"{key}={value}\n" for key, value in _configuration(folder).items()]
        (folder / "slurm.conf").write_text("".join(lines))
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(64))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
        slurm.run("munged", f"--socket={folder}/munge.socket", "--origin=127.0.0.1", *files)
        for daemon, state in (("slurmctld", "controller"), ("slurmd", "node")):
            (folder / state).mkdir()
            slurm.run(daemon)
        wait_until(lambda: slurm.run("sinfo", "-h", "-o", "%T").strip() == "idle", "Slurm is up", slurm.logs)
        yield slurm
