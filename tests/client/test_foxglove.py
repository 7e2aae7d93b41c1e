import base64
import json
import math
import socket
import struct
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from google.protobuf import descriptor_pb2, message_factory
from mcap.reader import make_reader
from websockets.sync.client import connect

from ded_stream.client.foxglove import MAX_STREAMS, open_foxglove
from ded_stream.errors import DedStreamError
from ded_stream.model.frame import Frame

FRAME = Frame(
    stream="bench/#1",
    run="a",
    span=(0, 100),
    shape=(1, 3),
    final=False,
    fields={
        "depth": np.array([[2.0, 3.0, 9.0]]),
        "depth_std": np.array([[0.01, 0.02, 0.5]]),
        "reflectivity": np.array([[1.0, 0.5, 0.0]]),
        "valid": np.array([[1, 1, 0]], np.uint8),
    },
)
ANGLES = (2 * math.degrees(math.atan(1.5)), 10.0)  # The outer pixels look 45° aside.
POINTS = [[2**0.5, 2**0.5, 0, 2, 0.01, 1], [3, 0, 0, 3, 0.02, 0.5]]


def decode(schema, name, data):
    """With Google's reader, from the schema that came with the message."""
    files = descriptor_pb2.FileDescriptorSet.FromString(schema).file
    pool = message_factory.descriptor_pool.DescriptorPool()
    return message_factory.GetMessages(files, pool)[name].FromString(data)


def points_of(cloud):
    assert [field.name for field in cloud.fields][:3] == ["x", "y", "z"]
    return np.frombuffer(cloud.data, "<f4").reshape(-1, cloud.point_stride // 4)


def read_mcap(path):
    with path.open("rb") as file:
        return [
            (channel.topic, decode(schema.data, schema.name, message.data))
            for schema, channel, message in make_reader(file, validate_crcs=True).iter_messages()
        ]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def receive_cloud(port, publish):
    """Subscribe as a viewer does, calling `publish` until a point cloud arrives."""
    with connect(f"ws://127.0.0.1:{port}", subprotocols=["foxglove.sdk.v1"], proxy=None) as viewer:
        for _ in range(600):
            publish()
            with suppress(TimeoutError):
                message = viewer.recv(timeout=0.1)
                if isinstance(message, bytes):
                    break
                for channel in json.loads(message).get("channels", []):
                    if channel["schemaName"] == "foxglove.PointCloud":
                        schema = base64.b64decode(channel["schema"])
                        wanted = [{"id": 7, "channelId": channel["id"]}]
                        viewer.send(json.dumps({"op": "subscribe", "subscriptions": wanted}))
    assert struct.unpack_from("<BI", message) == (1, 7)
    return decode(schema, "foxglove.PointCloud", message[13:])


def test_a_viewer_receives_the_point_cloud():
    port = free_port()
    with open_foxglove(f"127.0.0.1:{port}", [], ANGLES) as topics:
        cloud = receive_cloud(port, lambda: topics.add(FRAME))
    np.testing.assert_allclose(points_of(cloud), POINTS, atol=1e-6)


def test_a_recording_reads_back_even_after_ctrl_c(tmp_path):
    path = tmp_path / "run.mcap"
    with pytest.raises(KeyboardInterrupt), open_foxglove(None, [path], ANGLES) as topics:
        topics.add(FRAME)
        topics.add(FRAME)
        raise KeyboardInterrupt
    assert len(read_mcap(path)) == 8
    messages = dict(read_mcap(path))
    np.testing.assert_allclose(points_of(messages["/bench%2F%231/points"]), POINTS, atol=1e-6)
    image = messages["/bench%2F%231/depth"]
    assert (image.height, image.width, image.encoding) == (1, 3, "32FC1")
    np.testing.assert_array_equal(np.frombuffer(image.data, "<f4"), [2, 3, np.nan])


def test_points_carry_the_spread_where_there_is_one(tmp_path):
    fields = {**FRAME.fields, "depth_spread": np.array([[0.03, 0.04, 0.6]])}
    with open_foxglove(None, [tmp_path / "run.mcap"], ANGLES) as topics:
        topics.add(replace(FRAME, fields=fields))
    cloud = dict(read_mcap(tmp_path / "run.mcap"))["/bench%2F%231/points"]
    assert cloud.fields[-1].name == "depth_spread"
    np.testing.assert_allclose(points_of(cloud), np.c_[POINTS, [0.03, 0.04]], atol=1e-6)


def test_an_assumed_field_of_view_is_announced_once(tmp_path, caplog):
    with open_foxglove(None, [tmp_path / "run.mcap"], None) as topics:
        topics.add(FRAME)
        topics.add(FRAME)
    assert caplog.text.count("60 x 21.8 degrees: set --field-of-view") == 1


def test_many_streams_are_all_recorded(tmp_path):
    names = [*range(MAX_STREAMS + 2), 0]
    with open_foxglove(None, [tmp_path / "run.mcap"], ANGLES) as topics:
        for name in names:
            topics.add(replace(FRAME, stream=str(name)))
    with (tmp_path / "run.mcap").open("rb") as file:
        assert make_reader(file).get_summary().statistics.message_count == 4 * len(names)


def test_without_a_frame_an_old_file_is_kept(tmp_path):
    (tmp_path / "run.mcap").write_bytes(b"old")
    with open_foxglove(None, [tmp_path / "run.mcap"], ANGLES):
        pass
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_bad_or_busy_address_names_the_flag():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        for address in ("8765", "127.0.0.1:port", f"127.0.0.1:{busy.getsockname()[1]}"):
            with (
                pytest.raises(DedStreamError, match="--foxglove"),
                open_foxglove(address, [], ANGLES),
            ):
                pass
