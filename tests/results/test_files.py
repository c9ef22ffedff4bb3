"""Tables and pictures on a full disk, in a resumed run, and in the hands of one rank."""

import csv
import pickle

import numpy as np
import pytest
from PIL import Image

import fracfem as ff
from fracfem.files import atomically
from oracles import SELF
from support import contents, full_disk, run_code

pytestmark = pytest.mark.slow

LINE = ff.Problem(ff.unit_interval(20, SELF), ff.Caputo(0.5), initial=1)
TIMES = np.linspace(0.1, 1, 10)
MASS = ff.Integral()
QUANTITIES = {"mass": MASS, "flux": ff.Flux(), "=centre": ff.Probe(0.5), "t": ff.Probe(0.2)}
METHOD = ff.BDF(2, 100)


@pytest.fixture(scope="module")
def results():
    line = ff.solve(LINE, TIMES[:3])
    return {
        "line": line,
        "plane": ff.solve(ff.Problem(ff.unit_square(4, SELF), ff.Caputo(0.5), initial=1), 0.1),
        "fit": ff.fit(LINE, TIMES[:3], line.observe(MASS) * [1.01, 0.99, 1], observe=MASS, vary=["order"]),
        "study": ff.convergence_study(LINE, 1, steps=[10, 20], method=ff.L1),
    }


@pytest.mark.parametrize(
    ("result", "method", "name"),
    [
        ("line", "plot", "u.svg"),
        ("line", "plot", "u.gif"),
        ("plane", "plot", "u.jpg"),
        ("line", "plot_quantities", "u.png"),
        ("line", "to_csv", "u.csv"),
        ("fit", "plot", "u.pdf"),
        ("study", "plot", "u.png"),
        ("study", "to_csv", "u.csv"),
        ("study", "to_latex", "u.tex"),
    ],
)
def test_a_full_disk_leaves_the_earlier_file(tmp_path, results, result, method, name):
    write = getattr(results[result], method)
    arguments = [MASS] if result == "line" and method != "plot" else []
    write(tmp_path / name, *arguments)
    before = contents(tmp_path)
    with full_disk(len(before[name]) // 2), pytest.raises(OSError, match=f"Cannot write .*{name}"):
        write(tmp_path / name, *arguments)
    assert contents(tmp_path) == before


def test_a_row_is_added_whole_or_not_at_all(tmp_path):
    path = tmp_path / "u.csv"
    first, second = ff.evolve(LINE, [1, 2])
    before = first.to_csv(path, MASS).read_bytes()
    with full_disk(len(before) + 7), pytest.raises(OSError, match="Cannot write"):
        second.to_csv(path, MASS)
    assert path.read_bytes() == before
    second.to_csv(tmp_path / ".." / tmp_path.name / "u.csv", MASS)
    assert np.loadtxt(path, delimiter=",", skiprows=1).tolist() == [
        [s.t, s.observe(MASS)] for s in (first, second)
    ]


def test_each_writer_has_its_own_partial_file_and_clears_an_abandoned_one(tmp_path):
    path = tmp_path / "file"
    (tmp_path / ".file.partial").touch(0o400)
    with atomically(path) as outer:
        outer.write(b"outer")
        with atomically(path) as inner:
            inner.write(b"inner")
        assert path.read_bytes() == b"inner"
    assert contents(tmp_path) == {"file": b"outer"}


def continued(folder, names, resumes):
    """Write four rows of three columns, and give the task of writing the rest with other columns."""

    def run():
        return ff.evolve(LINE, TIMES, method=METHOD, checkpoint=ff.Checkpoint(folder / "run.ckpt", steps=10))

    def finish():
        for snapshot in run() if resumes else snapshots:
            snapshot.to_csv(folder / "u.csv", {name: QUANTITIES.get(name, MASS) for name in names})

    snapshots = run()
    for _ in range(4):
        next(snapshots).to_csv(
            folder / "u.csv", {name: QUANTITIES[name] for name in ("mass", "=centre", "t")}
        )
    return finish


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize("names", [("t", "=centre", "mass"), ("flux", "mass", "=centre", "t")])
def test_a_continued_table_keeps_each_value_under_its_name(tmp_path, names, resumes):
    continued(tmp_path, names, resumes)()
    header, *rows = csv.reader((tmp_path / "u.csv").read_text().splitlines())
    assert header == ["t", *(name.replace("=", "'=") for name in names)]
    times, *columns = np.array([[float(entry or "nan") for entry in row] for row in rows]).T
    assert times == pytest.approx(TIMES)
    solution = ff.solve(LINE, TIMES, method=METHOD)
    for name, column in zip(names, columns, strict=True):
        expected = solution.observe(QUANTITIES[name])
        if name == "flux":
            expected[: 3 if resumes else 4] = np.nan  # The fourth time follows the checkpoint.
        assert column == pytest.approx(expected, rel=1e-9, nan_ok=True)


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize("names", [("=centre", "t"), ("amount", "=centre", "t")])
def test_a_continued_table_refuses_to_lose_a_column(tmp_path, names, resumes):
    finish = continued(tmp_path, names, resumes)
    before = (tmp_path / "u.csv").read_bytes()
    with pytest.raises(ValueError, match="has the column 'mass'"):
        finish()
    assert (tmp_path / "u.csv").read_bytes() == before


def test_a_resumed_run_leaves_a_foreign_table(tmp_path):
    finish = continued(tmp_path, ["mass"], resumes=True)
    (tmp_path / "u.csv").write_text("sample,mass\nclay,1\n")
    with pytest.raises(ValueError, match="not a table of times"):
        finish()
    assert (tmp_path / "u.csv").read_text() == "sample,mass\nclay,1\n"


def test_a_picture_without_a_suffix_returns_the_file_that_it_wrote(tmp_path, results):
    written = [
        results["line"].plot_quantities(tmp_path / "curves", MASS),
        results["fit"].plot(tmp_path / "fit."),
        results["study"].plot(tmp_path / "study"),
    ]
    assert written == sorted(tmp_path.iterdir())
    for path in written:
        with Image.open(path) as image:
            assert (path.suffix, image.format) == (".png", "PNG")


def test_figures_pickle(results):
    figures = [results[name].plot(None) for name in ("line", "plane", "fit")]
    for figure in [*figures, results["line"].plot_quantities(None, QUANTITIES, xscale="symlog")]:
        assert pickle.loads(pickle.dumps(figure))._repr_png_() == figure._repr_png_()


@pytest.mark.parametrize("ranks", [2, 3])
def test_rank_0_alone_may_have_axes(tmp_path, ranks):
    code = """
        import pytest
        import fracfem as ff
        times, mass = [0.1, 0.2, 0.4], ff.Integral()
        for domain in (ff.unit_square(4), ff.unit_interval(8)):
            problem = ff.Problem(domain, ff.Caputo(0.5), initial=1)
            solution = ff.solve(problem, times)
            figure = solution.plot(None)
            ax = figure.axes[0] if figure else None
            assert solution.plot(ax=ax) is figure
            assert solution.plot("named.png", ax=ax).exists()
        data = solution.observe(mass) * [1.01, 0.99, 1]
        result = ff.fit(problem, times, data, observe=mass, vary=["order"])
        assert result.plot(ax=ax) is figure
        assert solution.plot_quantities(None, mass, ax=ax) is figure
        with pytest.raises(ValueError, match="animation"):
            solution.plot("u.gif", ax=ax)
        for draw in (solution.plot, result.plot, lambda ax: solution.plot_quantities(None, mass, ax=ax)):
            with pytest.raises(TypeError, match="one set of Matplotlib axes"):
                draw(ax=figure.axes if figure else None)
    """
    run_code(ranks, code, cwd=tmp_path, timeout=100)
    assert list(contents(tmp_path)) == ["named.png"]
