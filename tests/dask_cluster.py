"""A real Dask scheduler and workers, as processes on 127.0.0.1. Run as a script, this file is one of them."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

TESTS = Path(__file__).resolve().parent
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the cluster did not get there in time"
        time.sleep(0.02)


class Cluster:
    """The scheduler has no TomoSAR. Workers that have it also have the jobs of tests/cluster."""

    def __init__(self, folder):
        from distributed import Client

        self.folder, self.processes, self.client = folder, {}, None
        described = folder / "scheduler.json"
        try:
            self._start("scheduler", ["scheduler", "--port", "0", "--scheduler-file", str(described)], {})
            until(lambda: described.is_file() and described.read_text().endswith("}"))
            self.address = json.loads(described.read_text())["address"]
            self.client = Client(self.address, set_as_default=False)
        except BaseException:
            self.close()
            raise

    def add_worker(self, name, *, threads=1, tomosar=True, **environment):
        environment["TOMOSAR_CACHE_DIR"] = str(self.folder / "cache")
        if tomosar:
            environment["PYTHONPATH"] = os.pathsep.join([str(TESTS.parent), str(TESTS / "cluster")])
        options = ["--name", name, "--nthreads", str(threads), "--no-nanny", "--memory-limit", "0"]
        self._start(name, ["worker", self.address, *options, "--local-directory", name], environment)

    def workers(self):
        found = self.client.scheduler_info(n_workers=-1)["workers"]
        return {worker["name"]: address for address, worker in found.items()}

    def await_workers(self):
        until(lambda: set(self.workers()) == set(self.processes) - {"scheduler"})

    def kill(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def close(self):
        if self.client:
            self.client.close()
        for name in list(self.processes):
            self.kill(name)

    def _start(self, name, arguments, environment):
        inherited = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                [sys.executable, __file__, *arguments, *LOOPBACK],
                cwd=self.folder,
                env=inherited | environment,
                stdout=log,
                stderr=log,
            )


def _stay_on_loopback(event, arguments):
    if event in ("socket.bind", "socket.connect") and arguments[1][0] != "127.0.0.1":
        raise RuntimeError(f"{event} to {arguments[1]} would leave the loopback")


if __name__ == "__main__":
    sys.addaudithook(_stay_on_loopback)
    if "PRETENDED_TOMOSAR" in os.environ:
        from tomosar_plugin.records import version

        version.VERSION = os.environ["PRETENDED_TOMOSAR"]
    if sys.argv.pop(1) == "scheduler":
        from distributed.cli.dask_scheduler import main
    else:
        from distributed.cli.dask_worker import main
    main()
