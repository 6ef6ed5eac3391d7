"""A machine inside this one: loopback as its only network, and processes that all end with it. Needs root."""

import subprocess
from contextlib import contextmanager
from dataclasses import dataclass

import psutil

from tests.faults.helpers import PATIENCE

# Slurm asks the resolver only for address families that are configured, and 127.0.0.1 does not count.
# The first process reaps orphans, and lives until the tests close its input, or die.
_BOOT = "hostname localhost && ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo up && exec cat"
_NAMESPACES = ["--net", "--uts", "--pid"]


@dataclass(frozen=True)
class Host:
    first_process: psutil.Process

    def command(self, *words, cwd="/"):
        """The command line that runs `words` on this host."""
        enter = ["nsenter", "--target", self.first_process.pid, *_NAMESPACES, "--mount", f"--wd={cwd}"]
        return [str(word) for word in (*enter, *words)]

    def run(self, *words, cwd="/", env=None):
        done = subprocess.run(
            self.command(*words, cwd=cwd), env=env, capture_output=True, text=True, timeout=PATIENCE
        )
        assert done.returncode == 0, f"{words} failed:\n{done.stdout}{done.stderr}"
        return done.stdout

    def processes(self):
        return self.run("ps", "-ww", "-e", "-o", "args=").splitlines()


@contextmanager
def private_host():
    command = [
        "unshare",
        *_NAMESPACES,
        "--fork",
        "--kill-child",
        "--mount-proc",
        "tini",
        "--",
        "sh",
        "-c",
        _BOOT,
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "up\n", "cannot make namespaces: these tests need root"
        (first_process,) = psutil.Process(holder.pid).children()
        yield Host(first_process)
