"""Dask's commands and ours, each in a process of its own, on 127.0.0.1 alone."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.helpers import ROOT

PATIENCE_SECONDS = 240
NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def free_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        return reserved.getsockname()[1]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def recipe(words):
    """The shell block of the manual that holds these words."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "clusters.md").read_text(encoding="utf-8"), re.DOTALL)
    (block,) = [block for block in blocks if words in block]
    return block


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self.log = log
        with log.open("wb") as file:
            super().__init__(command, stdout=file, stderr=subprocess.STDOUT, start_new_session=True, **options)

    @property
    def output(self):
        return self.log.read_text(encoding="utf-8")

    def says(self, pattern):
        wait_until(lambda: self.poll() is not None or re.search(pattern, self.output))
        found = re.search(pattern, self.output)
        assert found, self.output
        return found[0]

    def succeeds(self):
        assert self.wait(PATIENCE_SECONDS) == 0, self.output
        assert "Traceback" not in self.output

    def failure(self):
        """The one line that a failed command printed."""
        assert self.wait(PATIENCE_SECONDS) == 1, self.output
        lines = [line for line in self.output.splitlines() if not line.startswith("Waiting for workers")]
        assert len(lines) == 1, self.output
        return lines[0]

    def listening_hosts(self):
        family = [psutil.Process(self.pid), *psutil.Process(self.pid).children(recursive=True)]
        hosts = set()
        for member in family:
            with suppress(psutil.NoSuchProcess):
                hosts |= {each.laddr.ip for each in member.net_connections() if each.status == psutil.CONN_LISTEN}
        return hosts

    def end(self, how=signal.SIGKILL):
        with suppress(ProcessLookupError):
            os.killpg(self.pid, how)
        self.wait()


class Machine:
    """Starts processes in a folder, and ends them all."""

    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.environment = os.environ | {
            "PATH": os.pathsep.join([str(folder / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]]),
            "DASK_TEMPORARY_DIRECTORY": str(folder),
        }
        self.stand_in("mvt-jax", f'exec "{sys.executable}" -m mvt_jax "$@"')

    def stand_in(self, name, script):
        path = self.folder / "bin" / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)

    def start(self, *command, **environment):
        log = self.folder / f"{len(self.started)}.log"
        self.started.append(Process(list(map(str, command)), log, cwd=self.folder, env=self.environment | environment))
        return self.started[-1]

    def scheduler(self, **environment):
        process = self.start("dask", "scheduler", "--host", "127.0.0.1", "--port", 0, *NO_DASHBOARD, **environment)
        return process, process.says(r"Scheduler at:\s+tcp://127.0.0.1:\d+").split()[-1]

    def worker(self, address, *options, **environment):
        options = ("--host", "127.0.0.1", "--nthreads", 1, "--memory-limit", 0, *NO_DASHBOARD, *options)
        process = self.start("dask", "worker", address, *options, **environment)
        process.says("Registered to")
        return process

    def study(self, address, **environment):
        return self.start("mvt-jax", "study", "spec.toml", "--out", "results", "--scheduler", address, **environment)

    def end(self):
        for process in self.started:
            process.end()
