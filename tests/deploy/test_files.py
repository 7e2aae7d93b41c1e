"""The deployment's files, checked by the programs that will read them."""

import configparser
import json
import re
import shlex
import sys
import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from ded_stream.cli.main import cli
from tests.deploy.files import (
    DEPLOY,
    ROOT,
    compose_services,
    image_environment,
    instructions,
    output_of,
)

PROMETHEUS = DEPLOY / "prometheus"
UNIT = DEPLOY / "ded-stream.service"


def test_promtool_accepts_the_configuration_and_each_alert_fires_when_it_should():
    output_of("promtool", "check", "config", PROMETHEUS / "prometheus.yml")
    output_of("promtool", "test", "rules", PROMETHEUS / "alerts.test.yml")
    alerts = re.findall(r"alert: (\w+)", (PROMETHEUS / "alerts.yml").read_text())
    tested = re.findall(r'alertname="(\w+)"', (PROMETHEUS / "alerts.test.yml").read_text())
    documented = re.findall(r"`(Ded\w+)`", (ROOT / "docs/monitoring.md").read_text("utf-8"))
    assert set(alerts) == set(tested) == set(documented)


def test_compose_publishes_on_loopback_only_and_pins_its_images():
    services = compose_services()
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert len(ports) == 5
    assert all(port.startswith("127.0.0.1:") for port in ports)
    images = [service["image"] for service in services.values() if "build" not in service]
    for image in images + instructions("FROM"):
        assert re.fullmatch(r"(\w+/)?\w+:v?\d+\.\d+\.\d+[\w-]*", image)
    assert [name for name, service in services.items() if "profiles" in service] == ["rig"]


def test_grafanas_files_find_each_other():
    grafana = compose_services()["grafana"]
    mounts = {inner: Path(outer) for outer, inner, _ in (v.split(":") for v in grafana["volumes"])}
    provisioning = mounts["/etc/grafana/provisioning"]
    (source,) = load(provisioning / "datasources/prometheus.yml")["datasources"]
    (provider,) = load(provisioning / "dashboards/ded-stream.yml")["providers"]
    home = Path(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert str(home.parent) == provider["options"]["path"]
    panels = json.loads((mounts[str(home.parent)] / home.name).read_text())["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
    interval = load(PROMETHEUS / "prometheus.yml")["global"]["scrape_interval"]
    assert source["jsonData"]["timeInterval"] == interval


def load(path):
    return yaml.safe_load(path.read_text())


def test_the_image_pins_every_dependency_within_its_range():
    lines = (DEPLOY / "constraints.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    pins = {canonicalize_name(name): version for name, version in pins.items()}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for needed in map(Requirement, project["dependencies"]):
        assert pins[canonicalize_name(needed.name)] in needed.specifier


def test_the_image_copies_only_what_is_there_and_drops_root():
    allowed = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    copied = [source for line in instructions("COPY") for source in line.split()[:-1]]
    assert sorted(copied) == sorted(allowed)
    assert all((ROOT / source).exists() for source in copied)
    assert int(instructions("USER")[-1].partition(":")[0]) != 0


def test_every_variable_that_is_set_is_one_that_the_service_reads():
    def read_by(command):
        return {option.envvar for option in cli.commands[command].params}

    assert {key for key in image_environment() if "DED_STREAM" in key} <= read_by("serve")
    services = compose_services()
    for name, command in {"ingest": "ingest", "worker": "worker", "rig": "simulate"}.items():
        assert services[name]["environment"].keys() <= read_by(command)


def test_systemd_accepts_the_unit_and_the_service_accepts_its_flags(tmp_path):
    unit = configparser.ConfigParser()
    unit.read(UNIT)
    program, command, flag, folder = shlex.split(unit["Service"]["ExecStart"])
    assert [flag] in [option.opts for option in cli.commands[command].params]
    assert folder == f"/var/lib/{unit['Service']['StateDirectory']}"
    # `verify` wants the program to exist, and only warns of a key that it does not know.
    (tmp_path / UNIT.name).write_text(UNIT.read_text().replace(program, sys.executable))
    assert UNIT.name not in output_of("systemd-analyze", "verify", tmp_path / UNIT.name)


def test_kuberays_containers_find_their_programs_even_in_a_login_shell():
    """Debian's /etc/profile drops the image's PATH, and then reads /etc/profile.d."""
    programs = image_environment()["PATH"].partition(":")[0]
    dockerfile = (DEPLOY / "ray/Dockerfile").read_text()
    (profile,) = re.findall(r"echo '(.*)' > /etc/profile.d/[\w-]+\.sh", dockerfile)
    script = f"{profile}; echo $PATH"
    path = output_of("sh", "-c", script, env={"PATH": "/usr/bin:/bin"})
    assert path.split(":")[0] == programs
    assert f"command: [{programs}/ded-stream]" in (DEPLOY / "ray/kuberay.yaml").read_text()
