"""The compose file's services as local processes, in network and mount namespaces of their own.

Commands, ports, paths and host names are those of the file. The network has only loopback, so
`0.0.0.0` reaches nothing outside it.
"""

import json
import os
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.deploy.files import DEPLOY, compose_services, image_environment, instructions, require
from tests.processes import PATIENCE_S

_HOST_SETTINGS = ("HOME", "PATH", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")  # Shares compiled kernels.


class Stack(ExitStack):
    def __init__(self, folder):
        super().__init__()
        require("prometheus", "promtool", "unshare", "nsenter", "ip")
        self.services, self._folder, self._processes = compose_services(), folder, {}
        # Not 127.0.0.1: like a container, a service that binds only that cannot be reached by name.
        hosts = [f"127.0.0.{number} {name}\n" for number, name in enumerate(self.services, 2)]
        (folder / "hosts").write_text("".join(hosts))
        rules, mounted_at, _ = self.services["prometheus"]["volumes"][0].split(":")
        script = f"""
            ip link set lo up
            mount --bind hosts /etc/hosts
            mount --bind {shlex.quote(rules)} {mounted_at}
            mount -t tmpfs state /var/lib
            mkdir {instructions("WORKDIR")[-1]}
            echo made
            read until_closed
        """
        unshare = ["unshare", "--map-root-user", "--net", "--mount", "sh", "-ec", script]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = self.enter_context(subprocess.Popen(unshare, cwd=folder, **pipes))
        if holder.stdout.readline() != b"made\n":
            self.close()
            pytest.skip("needs the right to make namespaces")
        flags = "--user --preserve-credentials --net --mount"
        self._inside = ["nsenter", "--target", str(holder.pid), *flags.split()]

    def start(self, name):
        if name == "prometheus":  # The image's own command, but for where its data goes.
            config = "--config.file=/etc/prometheus/prometheus.yml"
            command = ["prometheus", config, "--storage.tsdb.path=/var/lib/prometheus"]
        else:
            given = self.services[name]["command"]
            command = json.loads(instructions("ENTRYPOINT")[0])
            command += shlex.split(given) if isinstance(given, str) else given
        with (self._folder / name).open("ab") as log:
            process = self._processes[name] = subprocess.Popen(
                self._inside + command, env=self._environment(name), stdout=log, stderr=log
            )
        self.callback(lambda: (process.kill(), process.wait(), print(self.log(name))))

    def stop(self, name):
        """Returns the exit status."""
        self._processes[name].terminate()
        return self._processes[name].wait(PATIENCE_S)

    def log(self, name):
        return (self._folder / name).read_text()

    def run(self, name, *command):
        """Run a command as if in that service's container."""
        return subprocess.run(
            [*self._inside, *command],
            env=self._environment(name),
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
        )

    def is_healthy(self, name):
        python, script = json.loads(instructions("HEALTHCHECK")[0].partition("CMD ")[2])
        return self.run(name, python, DEPLOY / Path(script).name).returncode == 0

    def query(self, url, query):
        """Prometheus's answer, as (labels, value) pairs. Empty if it gives none."""
        done = self.run("prometheus", "promtool", "query", "instant", "-o", "json", url, query)
        found = json.loads(done.stdout) if done.returncode == 0 else []
        return [(series["metric"], float(series["value"][1])) for series in found]

    def _environment(self, name):
        image = {key: value for key, value in image_environment().items() if "DED_STREAM" in key}
        host = {key: os.environ[key] for key in _HOST_SETTINGS if key in os.environ}
        host["PATH"] = f"{Path(sys.executable).parent}:{host['PATH']}"
        return host | image | self.services[name].get("environment", {})
