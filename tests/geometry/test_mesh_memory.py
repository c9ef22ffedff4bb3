"""Meshes that are too large for the memory."""

import pytest

import fracfem as ff
from fracfem.algebra import storage
from support import ROOT, run_code

SHAPES = {
    "unit_interval": lambda n: ff.unit_interval(n**6),
    "unit_square": lambda n: ff.unit_square(n**3),
    "unit_cube": lambda n: ff.unit_cube(n**2),
    "interval": lambda n: ff.interval([0, 1, 2], n**6),
    "rectangle": lambda n: ff.rectangle((0, 0), (1, 1), (n**2, n**4)),
    "box": lambda n: ff.box((0, 0, 0), (1, 1, 1), (n, n**2, n**3)),
}


@pytest.mark.parametrize("n", [10, 50, 10**60], ids=["for the machine", "for 32 bits", "for a float"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_that_is_too_large_is_refused(monkeypatch, shape, n):
    monkeypatch.setattr(storage, "available_memory", lambda: 1e8)
    with pytest.raises(MemoryError, match=r"A mesh of .* cells .*memory.*Use fewer cells"):
        SHAPES[shape](n)


def test_a_file_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(storage, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(storage, "available_memory", lambda: 1e5)
    with pytest.raises(ValueError, match=r"l_shape\.msh: A mesh of .* GB of memory"):
        ff.read_mesh(ROOT / "meshes/l_shape.msh")


def test_the_limit_of_one_process_is_heeded_by_all_ranks():
    code = """
        import resource, fracfem as ff, pytest
        from mpi4py import MPI
        if MPI.COMM_WORLD.rank == 1:
            mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (mapped + 2 * 10**8, resource.RLIM_INFINITY))
        with pytest.raises(MemoryError, match="ulimit -v"):
            ff.unit_square(1500)
        with pytest.raises(MemoryError, match="Use fewer cells"):
            ff.unit_square(100_000)
        assert "128 cells" in repr(ff.unit_square(8))
    """
    run_code(2, code)
