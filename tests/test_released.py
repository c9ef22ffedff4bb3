"""The released programs, which are the demos and the docs' snippets of each release, run on today's code.

One that is unchanged since, and that another test runs, is skipped. FRACFEM_ALL_RELEASED=1 runs those too.
"""

import io
import os
import re
import shutil
import subprocess
import tarfile

import numpy as np
import pytest
from scipy import special

from programs import assert_picture, run_demo, run_snippets, snippets
from support import ROOT, mpirun

FIRST = "45a0ba5"
SECOND = "62a1db1"
FIRST_PAGES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("api", "checkpoints", "fitting", "meshes", "models", "verification")),
]
# The pages with snippets in each release, from the oldest on.
PAGES = {FIRST: FIRST_PAGES, SECOND: [*FIRST_PAGES, "docs/bodies.md", "docs/plots.md", "docs/space.md"]}
MAIN_DEMO = "demos/delta_gamma.py"
# What each demo that has no flag but --output prints and writes.
PLAIN_DEMOS = {
    "photobleaching": (r"order = 0\.69\d+ ± 0\.005", ["cell.png", "fit.png", "recovery.csv"]),
    "tablet": (r"Half is out after 3\.5 h", ["tablet.png", "release.png", "release.csv"]),
    "fisher_kpp": (r"t = 20\.0: the mean density is 0\.9", []),
}
# These came with the second release. Each has a test below that gives it all its flags.
FITTING_DEMOS = ["microsphere", "pumping_test", "tracer_column"]
each_release = pytest.mark.parametrize("release", PAGES)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """For each release, a folder with its programs and their inputs, but without its library."""
    found = {}
    for release in PAGES:
        if subprocess.run(["git", "cat-file", "-e", release], cwd=ROOT, capture_output=True).returncode:
            pytest.skip("The released programs come from the git history. Run git fetch --unshallow.")
        command = ["git", "archive", release, "README.md", "docs", "demos", "meshes"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True)
        assert archive.returncode == 0, archive.stderr
        found[release] = tmp_path_factory.mktemp(release)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(found[release], filter="data")
    return found


def skip_if_unchanged(folders, release, *patterns, is_run_today=True):
    """Skip if a later release has the same files, or if today's are the same and another test runs them."""
    releases = list(folders)
    successors = [folders[later] for later in releases[releases.index(release) + 1 :]]
    if is_run_today:
        successors.append(ROOT)

    def program(folder):
        paths = [path for pattern in patterns for path in sorted(folder.glob(pattern))]
        return [snippets(path) if path.suffix == ".md" else path.read_bytes() for path in paths]

    if program(folders[release]) in map(program, successors) and not os.environ.get("FRACFEM_ALL_RELEASED"):
        pytest.skip("It is unchanged, and another test runs it.")


def versions(demo, *folders):
    """Each different text of a demo, in these folders and today. All must take the released flags."""
    return {path.read_text(): path for path in (folder / demo for folder in (*folders, ROOT))}.values()


@each_release
def test_no_released_program_is_left_out(folders, release):
    folder = folders[release]
    pages = [page for page in folder.rglob("*.md") if snippets(page)]
    assert {str(page.relative_to(folder)) for page in pages} == set(PAGES[release])
    demos = {"delta_gamma", *PLAIN_DEMOS, *(FITTING_DEMOS if release == SECOND else [])}
    assert {demo.stem for demo in folder.glob("demos/*.py")} == demos


@pytest.mark.parametrize(("release", "page"), [(each, page) for each in PAGES for page in PAGES[each]])
def test_snippets(folders, release, page, tmp_path):
    skip_if_unchanged(folders, release, page, "meshes/*.msh")
    run_snippets(folders[release] / page, folders[release] / "meshes", tmp_path)


@each_release
@pytest.mark.parametrize("demo", PLAIN_DEMOS)
def test_demos(folders, release, demo, tmp_path):
    skip_if_unchanged(folders, release, f"demos/{demo}.py", "meshes/*.msh")
    run_demo(folders[release] / "demos" / f"{demo}.py", tmp_path, *PLAIN_DEMOS[demo], ranks=1)


def test_the_main_demo_with_its_flags_for_steps(folders, tmp_path):
    for index, demo in enumerate(versions(MAIN_DEMO, *folders.values())):
        flags = ["--alpha", 0.6, "--n", 8, "--scheme", "l1", "--steps", 20, "--output", tmp_path / str(index)]
        output = mpirun(1, demo, *flags).stdout
        assert "α = 0.6 by L1" in output
        assert output.count("t = 0.001") == 4
        assert (tmp_path / str(index) / "u.pvd").exists()


def test_the_main_demo_with_a_tolerance_in_space(folders, tmp_path):
    skip_if_unchanged(folders, SECOND, MAIN_DEMO)
    output = mpirun(1, folders[SECOND] / MAIN_DEMO, "--space-tol", 0.05, "--output", tmp_path).stdout
    errors = re.findall(r"(\S+) in space", output)
    assert len(errors) == 3 and max(map(float, errors)) <= 0.05
    assert_picture(tmp_path / "mesh.png", output)


def fitted_values(folders, demo, times, curve, flags, tmp_path):
    """What each version of a demo fits to this curve, by name."""
    np.savetxt(tmp_path / "curve.csv", np.c_[times, curve], delimiter=",")
    for index, path in enumerate(versions(f"demos/{demo}.py", folders[SECOND])):
        folder = tmp_path / str(index)
        output = mpirun(1, path, "--data", tmp_path / "curve.csv", *flags, "--output", folder).stdout
        assert output.startswith("Measured data") and (folder / "fit.png").stat().st_size
        yield {name: float(value) for name, value in re.findall(r"(\w+) = (\S+) ±", output)}


def test_the_pumping_test_with_all_its_flags(folders, tmp_path):
    minutes = np.geomspace(1, 1000, 15)
    theis = 500 / (4 * np.pi * 80) * special.exp1(50**2 * 3e-4 / (4 * 80 * minutes / 1440))
    theis += np.random.default_rng(0).normal(0, 1e-3, len(minutes))
    flags = ["--distance", 50, "--rate", 500, "--fractional"]
    for found in fitted_values(folders, "pumping_test", minutes, theis, flags, tmp_path):
        assert [found["T"], found["S"], found["α"]] == pytest.approx([80, 3e-4, 1], rel=0.02)


def test_the_microsphere_with_all_its_flags(folders, tmp_path):
    """A shell that holds nothing back leaves Crank's series for a bare sphere."""
    seconds = np.geomspace(1e4, 1e7, 12)
    n = np.arange(1, 400)[:, None]
    left = 6 / np.pi**2 * (np.exp(-1e-14 * (n * np.pi / 4e-4) ** 2 * seconds) / n**2).sum(axis=0)
    released = 100 - 90 * left + np.random.default_rng(0).normal(0, 0.05, len(seconds))
    flags = ["--radii", 4, 4.5, "--shell", 1e4]
    for found in fitted_values(folders, "microsphere", seconds, released, flags, tmp_path):
        assert [found["D"] / 1e-14, found["burst"]] == pytest.approx([1, 10], rel=0.02)


def test_the_tracer_column_with_all_its_flags(folders, tmp_path):
    """The curve is the effluent for P = 30, β = 0.7 and ω = 0.5, from its Laplace transform."""

    def after_a_step(t):
        # The Bromwich integral by the trapezoidal rule. The transform decays like exp(−√s) along the line.
        s = 0.5 + 0.1j * np.arange(20000)[:, None]
        storage = 0.7 * s + 0.3 * s * 0.5 / (0.3 * s + 0.5)
        root = np.sqrt(1 + 4 * storage / 30)
        transfer = (
            4 * root * np.exp(15 * (1 - root)) / ((1 + root) ** 2 - (1 - root) ** 2 * np.exp(-30 * root))
        )
        return np.trapezoid((transfer / s * np.exp(s * t)).real, dx=0.1, axis=0) / np.pi

    volumes = np.linspace(0.3, 5, 20)
    effluent = after_a_step(volumes) - after_a_step(volumes - 2)
    effluent += np.random.default_rng(0).normal(0, 2e-4, len(volumes))
    flags = ["--pulse", 2, "--length", 20, "--velocity", 15]
    for found in fitted_values(folders, "tracer_column", volumes, effluent, flags, tmp_path):
        assert [found["beta"], found["omega"], found["D"]] == pytest.approx(
            [0.7, 0.5, 20 * 15 / 30], rel=0.02
        )


@each_release
def test_the_papers_figure(folders, release, tmp_path):
    script = "demos/paper/point_mass.py"
    skip_if_unchanged(folders, release, script, "demos/paper/comparison.py", is_run_today=False)
    mpirun(1, folders[release] / script, cwd=tmp_path)  # It checks itself against the series.
    assert (tmp_path / "results/paper/point_mass.png").stat().st_size


@each_release
@pytest.mark.parametrize("name", ["time_stepping", "delta_gamma", "petrov_galerkin"])
def test_the_first_two_entries_of_the_papers_tables(folders, release, name, tmp_path):
    table = f"demos/paper/reference/{name}.csv"
    skip_if_unchanged(folders, release, table, f"demos/paper/{name}.py", "demos/paper/comparison.py")
    paper = shutil.copytree(folders[release] / "demos/paper", tmp_path / "demos/paper")
    (tmp_path / table).write_text("\n".join((folders[release] / table).read_text().splitlines()[:3]))
    assert "2 of 2 entries within" in mpirun(1, paper / f"{name}.py", cwd=tmp_path).stdout
