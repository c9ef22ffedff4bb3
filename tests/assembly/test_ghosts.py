"""Users' Functions of which only the owned dofs are set. Run as a script, this file makes the comparisons."""

import numpy as np
import pytest

import fracfem as ff
from support import mpirun


def compare():
    from dolfinx import fem

    square = ff.unit_square(6)
    V = fem.functionspace(square.mesh, ("P", 1))
    owned = V.dofmap.index_map.size_local
    f = fem.Function(V)
    steps = {"method": ff.BDF(1, 20)}

    def run(data, weight=1, **options):
        problem = ff.Problem(square, ff.Caputo(0.5), **{"initial": 1, "boundary": ff.Neumann()} | data)
        return ff.solve(problem, 0.1, **options).observe(ff.Integral(weight=weight))

    runs = {
        "initial": lambda: run({"initial": f}),
        "interpolated": lambda: run({"initial": f}, space=ff.Galerkin(projection="interpolate")),
        "source": lambda: run({"source": f}),
        "absorption": lambda: run({"absorption": f}),
        "capacity": lambda: run({"capacity": f, "source": 1}),
        "matrix": lambda: run({"diffusivity": [[f, 0], [0, 1]], "boundary": ff.Dirichlet()}),
        "Dirichlet": lambda: run({"boundary": ff.Dirichlet(f)}),
        "Neumann": lambda: run({"boundary": ff.Neumann(f)}),
        "Robin": lambda: run({"boundary": ff.Robin(f)}),
        "weight": lambda: run({}, weight=f),
        "reaction": lambda: run({"reaction": lambda u: -f * u}, **steps),
        "refined": lambda: run({"initial": f}, space=ff.Galerkin(), space_tol=1e-3),
    }
    if square.comm.size > 2:  # These two communicate too often for more ranks than cores.
        del runs["reaction"], runs["refined"]
    for name, compute in runs.items():
        f.interpolate(lambda x: 1 + x[0])
        expected = compute()
        f.x.array[owned:] = np.nan
        assert compute() == pytest.approx(expected, 1e-9), name
        if name in ("initial", "weight"):
            assert expected == pytest.approx(1.5, 1e-7)


@pytest.mark.parametrize("ranks", [2, 3])
def test_stale_ghosts_do_no_harm(ranks):
    mpirun(ranks, "-W", "error::UserWarning", __file__)


if __name__ == "__main__":
    compare()
