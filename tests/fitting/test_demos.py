"""The demos that fit, and the files that they take."""

import re
import runpy

import numpy as np
import pytest
from scipy import special

from support import ROOT

pytestmark = pytest.mark.slow

read_curve = runpy.run_path(ROOT / "demos/laboratory/curves.py")["read_curve"]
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
        (PLAIN.encode("utf-16-le"), "UTF-16"),
        (b"t,s\n", "no line starts with a number"),
    ],
)
def test_a_file_that_needs_a_guess_is_refused(tmp_path, raw, cause):
    (tmp_path / "data").write_bytes(raw)
    with pytest.raises(SystemExit, match=cause):
        read_curve(tmp_path / "data")
