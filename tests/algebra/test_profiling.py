"""The phases of a run show in PETSc's `-log_view`."""

import re

from support import run_code

PROGRAM = """
    import os
    os.environ["PETSC_OPTIONS"] = "-log_view"
    import fracfem as ff
    problem = ff.Problem(ff.unit_interval(8), ff.Caputo(0.5), initial=1)
    ff.solve(problem, [0.1, 1]).write("u.pvd")
    ff.solve(problem, 1, method=ff.L1(7))
    list(ff.evolve(problem, [0.1, 1], write="v.pvd"))
"""


def test_log_view_counts_each_phase(tmp_path):
    log = run_code(2, PROGRAM, cwd=tmp_path).stdout
    counts = {phase: int(count) for phase, count in re.findall(r"^ff(\w+) +(\d+) ", log, re.MULTILINE)}
    assert counts["History"] == 2 * 7  # The run's steps, and those of the scalar equations that check it.
    assert counts["System"] == 3
    assert counts["Output"] == 3  # A whole series, and two frames.
    assert counts["Solve"] == 7 + counts["Basis"] + 3  # One a step, one a vector, and one a run with M.
    assert counts.keys() >= {"Assembly", "SolverSetUp"}
