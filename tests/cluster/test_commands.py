"""What the commands do before Ray starts, or without it."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from ded_stream.cli.main import cli
from ded_stream.cluster.head.running import ClusterService
from ded_stream.cluster.protection import Protection
from ded_stream.cluster.settings import ClusterSettings
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.offline.jobs import name_results
from ded_stream.service.settings import ServiceSettings
from tests.cluster.cases import array_run
from tests.faults.runs import expected
from tests.faults.test_recording import record

WITHOUT_RAY = "import sys; sys.modules['ray'] = None; from ded_stream.cli.main import main; main()"


def run_without_ray(*arguments, cwd):
    command = [sys.executable, "-c", WITHOUT_RAY, *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=120)


def test_many_files_need_no_ray_and_bad_ones_stop_nothing(tmp_path):
    record(tmp_path / "good.ded", array_run(2))
    (tmp_path / "bad.mat").write_bytes(b"not a recording")
    files = "bad.mat", "gone.mat", "good.ded"
    done = run_without_ray("estimate", *files, "-o", "{name}.npz", cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.endswith("2 of 3 files failed, as logged above: bad.mat, gone.mat\n")
    assert "[2/3] gone.mat: there is no file" in done.stderr
    assert [path.name for path in tmp_path.glob("*.npz")] == ["good.npz"]
    depth = np.load(tmp_path / "good.npz")["depth"][0]
    np.testing.assert_array_equal(depth, expected(array_run(2))["depth"])


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ("a.ded -o a.h5 --cluster local", 'pip install ".[cluster]"'),
        ("a.ded -o a.h5 --cluster nonsense", "HOST:PORT"),
        ("a.ded -o a.h5 --shards 2", "add --cluster"),
        ("a.ded -o a.h5 --cluster local --pool 1", "leave out --pool or --cluster"),
        ("a.ded b.ded -o {name}.xyz", "end it with one of"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, arguments, cure):
    record(tmp_path / "a.ded", array_run(2))
    done = run_without_ray("estimate", *arguments.split(), cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert cure in done.stderr


@pytest.mark.parametrize(
    ("files", "names"),
    [
        ("x/a.mat y/b.mat", "a b"),
        ("day/1/a.mat day/2/A.mat day/b.mat", "1-a 2-A b"),
        ("a.mat a.ptu", "a.mat a.ptu"),
        ("a.mat ./a.mat b.mat", "a b"),
    ],
)
def test_results_never_share_a_name(files, names):
    results = name_results([Path(file) for file in files.split()], [Path("out/{name}.h5")])
    assert list(results.values()) == [(Path(f"out/{name}.h5"),) for name in names.split()]


def test_no_result_replaces_another_or_a_recording(tmp_path):
    files = [tmp_path / "a.mat", tmp_path / "b.h5"]
    files[1].touch()
    with pytest.raises(DedStreamError, match=r"put \{name\}"):
        name_results(files, [tmp_path / "out.h5"])
    with pytest.raises(DedStreamError, match="overwrite the recording"):
        name_results(files, [tmp_path / "{name}.h5"])
    with pytest.raises(DedStreamError, match="apart"):
        name_results([Path("a/b.mat"), Path("a-b.mat"), Path("b.mat")], [Path("{name}.h5")])


@pytest.mark.parametrize(
    ("flag", "service", "estimation"),
    [
        ("--pool", {}, {"pool": 1}),
        ("--reconstruct", {}, {"reconstruct": True}),
        ("--record", {"record": Path("a.ded")}, {}),
        ("--listen-acked", {"listen_acked": "tcp://127.0.0.1:0", "state": Path("state")}, {}),
    ],
)
def test_serve_refuses_what_needs_one_process(flag, service, estimation):
    settings = ServiceSettings(**service), CountSettings(), EstimateSettings(**estimation)
    with pytest.raises(DedStreamError, match=f"leave out {flag} or --cluster"):
        ClusterService(*settings, ClusterSettings("local"))


@pytest.mark.parametrize(
    ("listen", "node", "shard_host", "locked"),
    [
        ("127.0.0.1", "127.0.0.1", "127.0.0.1", False),
        ("10.0.0.1", "127.0.0.1", "10.0.0.1", False),
        ("127.0.0.1", "10.0.0.1", None, True),
        ("192.168.0.1", "10.0.0.1", None, True),
        ("10.0.0.1", "10.0.0.1", None, False),
        ("0.0.0.0", "10.0.0.1", None, False),
        ("[::1]", "fd77::1", None, True),
        ("[fd77::1]", "fd77::1", None, False),
        ("[::]", "fd77::1", None, False),
    ],
)
def test_shards_are_open_only_where_listen_is(listen, node, shard_host, locked):
    protection = Protection.choose(ServiceSettings(), f"tcp://{listen}:5555", node)
    assert protection.shard_host == shard_host
    assert bool(protection.input_keys(ServiceSettings())) == locked
    assert bool(protection.link_keys(ServiceSettings())) == (node != "127.0.0.1")


def test_a_listen_that_is_no_port_opens_no_port_to_others():
    assert Protection.choose(ServiceSettings(), "ipc://packets", "127.0.0.1").input_pair


def test_the_kuberay_example_gives_flags_that_exist_and_can_lose_a_worker():
    text = (Path(__file__).parents[2] / "deploy/ray/kuberay.yaml").read_text()
    (ray,) = (part["spec"] for part in yaml.safe_load_all(text) if part["kind"] == "RayCluster")
    command, *flags = ray["headGroupSpec"]["template"]["spec"]["containers"][1]["args"]
    given = cli.commands[command].make_context(command, flags, resilient_parsing=True).params
    (group,) = ray["workerGroupSpecs"]
    (worker,) = group["template"]["spec"]["containers"]
    assert (group["replicas"] - 1) * int(worker["resources"]["limits"]["cpu"]) >= given["shards"]
    assert Path(worker["volumeMounts"][0]["mountPath"]) == given["state"]
