import pytest

from ded_stream.errors import DedStreamError
from ded_stream.files.settings import read_settings

TEXT = '# Our rig\ndead-time = "0.05µs"\nPulse_Sigma = "1ns"\npulses = 300\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_settings_read_alike_however_they_were_saved(tmp_path, encoding, line_end):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    expected = {"dead_time": "0.05µs", "pulse_sigma": "1ns", "pulses": 300}
    assert read_settings(tmp_path / "a.toml") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pulses = 1\ndead_time = 50ns", "line 2"),
        ("[rig]\npulses = 1", r"section, \[rig\]"),
        ('dead-time = "1ns"\ndead_time = "2ns"', "twice"),
        ("a = " + "[" * 5000, "not TOML"),
    ],
    ids=["no quotes", "section", "repeated", "nested"],
)
def test_bad_settings_are_explained(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(DedStreamError, match=message):
        read_settings(tmp_path / "a.toml")
