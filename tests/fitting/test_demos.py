"""The demos that fit, and the files that they take."""

import re
import runpy

import numpy as np
import pytest
from scipy import special

from support import ROOT

pytestmark = pytest.mark.slow

READER = runpy.run_path(ROOT / "demos/laboratory/curves.py")
read_curve = READER["read_curve"]
Layout = READER["Layout"]
PLAIN = "time (s),released (µg)\n0.5,3.709\n1200,-16.25\n"


def run(demo, folder, monkeypatch, capsys, *flags):
    monkeypatch.syspath_prepend(ROOT / "demos")
    monkeypatch.setattr("sys.argv", [demo, "--output", str(folder), *map(str, flags)])
    runpy.run_path(str(ROOT / "demos" / f"{demo}.py"))
    assert (folder / "fit.png").stat().st_size
    output = capsys.readouterr().out
    return output, {name: (float(a), float(b)) for name, a, b in re.findall(r"(\w+) = (\S+) ± (\S+)", output)}


@pytest.mark.parametrize(
    ("demo", "truth"),
    [
        ("pumping_test", {"T": 500, "S": 2e-4}),
        ("tracer_column", {"peclet": 40, "beta": 0.7, "omega": 0.5}),
        ("microsphere", {"D": 3e-15, "burst": 8}),
    ],
)
def test_a_demo_recovers_its_synthetic_data(demo, truth, tmp_path, monkeypatch, capsys):
    output, found = run(demo, tmp_path, monkeypatch, capsys)
    assert output.startswith("Synthetic data")
    for name, value in truth.items():
        assert abs(found[name][0] - value) < 3 * found[name][1] < value / 2


def test_a_file_of_theis_drawdowns(tmp_path, monkeypatch, capsys):
    minutes = np.geomspace(1, 1000, 15)
    drawdown = 500 / (4 * np.pi * 80) * special.exp1(50**2 * 3e-4 / (4 * 80 * minutes / 1440))
    rows = "\r\n".join(f"{t:.9f};{s:.9f}".replace(".", ",") for t, s in zip(minutes, drawdown, strict=True))
    (path := tmp_path / "well.csv").write_text(f"Brunnen 2\r\n\r\nZeit;Höhe\r\n{rows}", encoding="utf-16")
    flags = ["--data", path, "--distance", 50, "--rate", 500]
    _, found = run("pumping_test", tmp_path, monkeypatch, capsys, *flags)
    assert [found["T"][0], found["S"][0]] == pytest.approx([80, 3e-4], rel=1e-3)


@pytest.mark.parametrize(
    "raw",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *(PLAIN.replace(",", separator).encode() for separator in (";", "\t", "  ", ", ")),
        PLAIN.replace(",", ";").replace(".", ",").encode(),
        PLAIN.replace("\n", "\r\n,\r\n\r\n").encode(),
        f"Run 3, of 2 May\n\n{PLAIN}".encode(),
        f"2024-03-01 pumping test\nRate (m³/d),788\n{PLAIN}End of test".encode(),
        b"2024-03-01 pumping test\nWell 2 at 30 m\n0.5 3.709\n1200 -16.25 # pump off",
        b"Elapsed time (min),s (m)\n0.5,3.709\n1200,-16.25",
        b"t\th\nmin\tm\n0.5\t3.709\n1200\t-16.25",
        b",t,s,note\n0,0.5,3.709,start\n1,1200,-16.25,",
        b"0,5 3,709\n1200 -16,25",
        '"0,5","3,709"\n"1200","−16,25"'.encode(),
    ],
)
def test_a_file_may_be_saved_in_many_ways(tmp_path, raw):
    (tmp_path / "data").write_bytes(raw)
    assert read_curve(tmp_path / "data").tolist() == [[0.5, 1200], [3.709, -16.25]]


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"1,200;3\n2,400;5\n", "may separate thousands"),
        (b"1.200;3\n2.400;5\n", "may separate thousands"),
        (b"t,s\n0,5,3,709\n", "line 2, '0,5,3,709'"),
        (b"1,2\n3,n/a\n", "line 2, '3,n/a'"),
        (b"<1,2\n3,4\n", "line 1"),
        (b"1,2\n3,nan\n", "line 2.*lacks a value"),
        (b"drawdown,time (min)\n1,2\n", "time in the second column"),
        (b"Drawdown (m),Elapsed time (min)\n0.1,10\n0.2,20\n", "second column.*--columns 2 1"),
        (b"Drawdown (m)  Since start (min)\n0.1 10\n0.2 20\n", "second column"),
        (b"# C/C0 PV\n0.1 1\n0.2 2\n", "second column"),
        (b"0.1,1\n0.5,2\n0.9,3\n0.4,4\n0.2,5\n", "second column"),
        (b"time,drawdown\nca. 0.5,0.04\n1,0.13\n2,0.28\n", "line 2, 'ca. 0.5,0.04'"),
        (b"time,drawdown\n0.5 min,0.04 m\n1,0.13\n2,0.28\n", "line 2"),
        (b"time,drawdown\n#VALUE!,0.04\n1,0.13\n2,0.28\n", "line 2"),
        (b"time,drawdown\n1,0.13\n2,0.28\n>3,0.3\n", "line 4"),
        (b"t,s\n1,0.1\nt,s\n1,0.3\n2,0.4\n", "line 3"),
        (b"t,near,far\n1,2,3\n", "columns 't', 'near', 'far'.*--columns"),
        (PLAIN.encode("utf-16-le"), "UTF-16"),
        (b"t,s\n", "no line starts with a number"),
    ],
)
def test_a_file_that_needs_a_guess_is_refused(tmp_path, raw, cause):
    (tmp_path / "data").write_bytes(raw)
    with pytest.raises(SystemExit, match=cause):
        read_curve(tmp_path / "data")


@pytest.mark.parametrize(
    ("raw", "layout"),
    [
        (b"near (m),far (m),time (min)\n9,3.709,1.5\n9,4.125,2.5", Layout(columns=("Time", "far (m)"))),
        (b"3.709 1.5\n4.125 2.5", Layout(columns=("2", "1"))),
        (b"30 788\n1.5 3.709\n2.5 4.125", Layout(skip=1)),
        (b"1,500;3,709\n2,500;4,125", Layout(decimal=",")),
    ],
)
def test_options_settle_what_would_be_a_guess(tmp_path, raw, layout):
    (tmp_path / "data").write_bytes(raw)
    assert read_curve(tmp_path / "data", layout).tolist() == [[1.5, 2.5], [3.709, 4.125]]


def test_a_row_without_a_value_is_named(tmp_path):
    (tmp_path / "data").write_text("t,s\n1,2\n2,\n3,n/a\n4,5\n")
    with pytest.warns(UserWarning, match="no value in line 3, 4"):
        assert read_curve(tmp_path / "data", Layout(missing=("n/a",))).tolist() == [[1, 4], [2, 5]]


@pytest.mark.parametrize(
    ("header", "seconds", "metres", "flags"),
    [
        ("time (s),drawdown (m)", 1, 1, []),
        ("time_h,Drawdown in cm", 3600, 0.01, []),
        ("t,s", 86400, 0.3048, ["--time-unit", "d", "--value-unit", "ft"]),
    ],
)
def test_units_are_converted_and_told(header, seconds, metres, flags, tmp_path, monkeypatch, capsys):
    times = np.geomspace(60, 3e4, 15)
    drawdown = 788 / (4 * np.pi * 500) * special.exp1(30**2 * 2e-4 / (4 * 500 * times / 86400))
    np.savetxt(
        tmp_path / "well",
        np.c_[times / seconds, drawdown / metres],
        delimiter=",",
        header=header,
        comments="",
    )
    output, found = run("pumping_test", tmp_path, monkeypatch, capsys, "--data", tmp_path / "well", *flags)
    assert [found["T"][0], found["S"][0]] == pytest.approx([500, 2e-4], rel=1e-3)
    assert re.search(r"has 15 rows. The times are column 1, '.*', in '[shd]'", output)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("Release (batch 1)", None),
        ("Release (run 1) (%)", "%"),
        ("Release % (n=3)", "%"),
        ("Release (mean)", None),
        ("Release (pH 7 - buffer)", "ph 7 - buffer"),
        ("Drawdown at 100 ft", None),
        ("Drawdown (r = 100 ft)", None),
        ("Drawdown (cm, r = 100 ft)", "cm"),
        ("Drawdown at 30 m in cm", "cm"),
        ("time (1000 s)", "1000 s"),
        ("time (days since start)", "days"),
        ("time（h）", "h"),
        ("time_months", "months"),
        ("C/C₀", "c/c0"),
        ("C/C₀ (1)", "1"),
        ("s(t)", None),
    ],
)
def test_a_label_in_a_heading_is_not_taken_for_its_unit(heading, unit):
    assert READER["unit_in"](heading) == unit


def test_a_unit_that_cannot_be_converted_is_refused(tmp_path, monkeypatch, capsys):
    (tmp_path / "data").write_text(PLAIN, encoding="cp1252")
    with pytest.raises(SystemExit, match=r"is in 'μg', which cannot be converted to '%'.*--value-unit"):
        run("microsphere", tmp_path, monkeypatch, capsys, "--data", tmp_path / "data")
