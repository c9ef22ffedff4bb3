"""The phases of a run show in PETSc's `-log_view`."""

import re

from support import run_code

PROGRAM = """
    import os
    os.environ["PETSC_OPTIONS"] = "-log_view"
    import fracfem as ff
    problem = ff.Problem(ff.unit_interval(8), ff.Caputo(0.5), initial=1)
    ff.solve(problem, [0.1, 1]).write("u.pvd")
    list(ff.evolve(problem, [1], method=ff.L1(7), write="v.pvd"))
"""


def test_log_view_counts_each_phase(tmp_path):
    log = run_code(2, PROGRAM, cwd=tmp_path).stdout
    counts = {phase: int(count) for phase, count in re.findall(r"^ff(\w+) +(\d+) ", log, re.MULTILINE)}
    assert (counts["System"], counts["History"], counts["Output"]) == (2, 7, 2)
    assert counts["Solve"] > counts["History"] + counts["Basis"]
    assert counts.keys() >= {"Assembly", "SolverSetUp"}
