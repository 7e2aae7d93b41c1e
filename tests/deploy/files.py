"""What the deployment's files say, and the programs that check them."""

import json
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def output_of(program, *arguments, **options):
    """Both output streams of a program that must succeed. Skips the test if it is missing."""
    require(program)
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
    return (done.stdout + done.stderr).decode()


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"needs {program}")


def compose_services():
    """Every service, as Compose itself reads the file with no variable set."""
    with tempfile.NamedTemporaryFile() as empty:
        arguments = "--env-file", empty.name, "--profile", "simulate", "config"
        text = output_of("docker-compose", *arguments, cwd=ROOT, env={"PATH": os.environ["PATH"]})
    return yaml.safe_load(text)["services"]


def instructions(keyword):
    """What follows each of the Dockerfile's instructions of one kind."""
    lines = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [line.partition(" ")[2] for line in lines if line.startswith(f"{keyword} ")]


def image_environment():
    return dict(pair.split("=", 1) for line in instructions("ENV") for pair in shlex.split(line))


def grafana_queries():
    """(panel's title, query) with Grafana's variables filled in as for all streams."""
    dashboard = json.loads((DEPLOY / "grafana/dashboards/ded-stream.json").read_text())
    (variable,) = dashboard["templating"]["list"]
    metric = variable["query"].removeprefix("label_values(").removesuffix(", stream)")
    yield variable["label"], f'{metric}{{stream!=""}}'
    for panel in dashboard["panels"]:
        for target in panel["targets"]:
            query = target["expr"].replace("$stream", variable["allValue"])
            yield panel["title"], query.replace("$__rate_interval", "20s")
