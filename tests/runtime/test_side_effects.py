"""What importing and running fracfem does to the program around it."""

from support import run_code


def test_the_import_is_light_and_no_bar_fixes_the_start_method():
    code = """
        import io, multiprocessing, sys, threading
        import fracfem as ff
        from fracfem.runtime import progress

        heavy = {"scipy.stats", "scipy.signal", "scipy.interpolate", "mpmath", "matplotlib", "meshio"}
        assert not heavy & set(sys.modules), heavy & set(sys.modules)

        progress._DELAY_SECONDS = 0
        problem = ff.Problem(ff.unit_interval(8), ff.Caputo(0.5), initial=1)
        options = {"method": ff.L1(4), "observe": ff.Integral(), "vary": ["order"]}
        for is_terminal in (False, True):
            sys.stderr = screen = io.StringIO()
            screen.isatty = lambda: is_terminal
            ff.fit(problem, [0.5, 1], [0.06, 0.045], **options)
            sys.stderr = sys.__stderr__
            assert ("evaluations" in screen.getvalue()) == ("/4" in screen.getvalue()) == is_terminal
        assert threading.active_count() == 1
        multiprocessing.set_start_method("spawn")
        print("free")
    """
    assert run_code(1, code).stdout == "free\n"
