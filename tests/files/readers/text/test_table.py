import numpy as np
import pytest

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.text import table
from tests.files.builders import SIGMA, TIMED, counts_in, opened, random_cube, tags_in

RNG = np.random.default_rng(0)
ROWS = np.column_stack([np.cumsum(RNG.integers(1, 4, 300)), RNG.integers(0, 1000, 300)])
CLEAN = "period,time_ns\n" + "".join(f"{period},{tick / 100:g}\n" for period, tick in ROWS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "titles": ("Messung über 5 µs\n2024\nOperator: none\n\n" + CLEAN).encode("cp1252"),
    "comments": ("# " + CLEAN.replace("\n", "\n# a remark\n", 1) + "# end").encode(),
    "semicolons": GERMAN.encode(),
    "tabs and decimal commas": GERMAN.replace(";", "\t").encode(),
    "spaces": CLEAN.replace(",", "   ").replace("time_ns", "Time (ns)").encode(),
    "quotes": ('"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1]).encode(),
    "quoted decimal commas": ('"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1]).encode(),
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,\n").encode(),
    "a column of text": CLEAN.replace("\n", ",some words\n").encode(),
    "an empty named column": CLEAN.replace("\n", ",\n").replace("ns,", "ns,pixel").encode(),
    "a line of units": CLEAN.replace("period,time_ns", "Period,Time\n-,ns").encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_table_reads_alike_however_it_was_saved(tmp_path, variant):
    (tmp_path / "a.csv").write_bytes(VARIANTS[variant])
    assert np.array_equal(tags_in(tmp_path / "a.csv", **TIMED)[:, :2], ROWS)


def test_a_long_table_is_read_in_blocks_and_keeps_every_digit(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK", 500)
    times = 2**58 // 1000 * 1000 + ROWS[:, 0] * 1000 + ROWS[:, 1]
    (tmp_path / "a").write_text("timestamp\n" + "\n".join(map(str, times)))
    assert np.array_equal(tags_in(tmp_path / "a", **TIMED)[:, :2], ROWS - [ROWS[0, 0], 0])


def test_the_unit_in_a_header_stands_for_the_tick(tmp_path):
    (tmp_path / "a").write_text(CLEAN)
    flags = {"period": 10e-9, "dead_time": 0.0, **SIGMA}
    assert opened(tmp_path / "a", **flags)[0].tick_s == pytest.approx(10e-12)
    assert np.array_equal(tags_in(tmp_path / "a", **flags)[:, :2], ROWS)


@pytest.mark.parametrize("bad", ["7,oops", "7", "7,1,2", ",3", "about 7,n/a", "#REF!,3"])
@pytest.mark.parametrize("place", [1, 2, 200])
def test_a_bad_line_is_named(tmp_path, monkeypatch, bad, place):
    monkeypatch.setattr(table, "_BLOCK", 500)
    lines = CLEAN.split("\n")
    lines[place] = bad
    (tmp_path / "a").write_text("\n".join(lines))
    with pytest.raises(DedStreamError, match=f"line {place + 1} "):
        opened(tmp_path / "a", **TIMED)


def test_histograms_as_text(tmp_path):
    cube = random_cube((1, 20))
    np.savetxt(tmp_path / "many", cube[0], "%d", ",")
    assert np.array_equal(counts_in(tmp_path / "many", **TIMED), cube)
    pairs = np.column_stack([np.arange(1000) * 10, cube[0, 0]])
    np.savetxt(tmp_path / "one", pairs, "%d", "\t", header="Time/ps\tCounts")
    assert np.array_equal(counts_in(tmp_path / "one", **SIGMA), cube[:, :1])


@pytest.mark.parametrize("row", ["{};1.234", "{}\t1,234", '{},"1,234"'])
def test_thousands_separators_are_not_taken_for_decimals(tmp_path, row):
    (tmp_path / "a").write_text(f"{row.format(0)}\n1{row[2]}987\n{row.format(2)}\n")
    with pytest.raises(DedStreamError, match="thousands"):
        opened(tmp_path / "a", **TIMED)
