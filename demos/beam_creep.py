"""The creep and recovery of a fractional Kelvin–Voigt beam, from your own weak forms.

The stress is `C ε(u) + τ^α C ∂_t^α ε(u)`, in plane stress. The beam is clamped at x = 0, and carries a load
at its tip until t = 10 τ. Its deflection grows like `1 − E_α(−(t/τ)^α)`, and then recovers as slowly.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fracfem as ff

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("results/beam_creep"), help="default %(default)s")
output = parser.parse_args().output

length, height, young, poisson, force = 10.0, 1.0, 1e4, 0.3, 1.0
order, retardation_time, unloading_time = 0.5, 1.0, 10.0

beam = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (length, height)], (60, 6))
V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

strain = ufl.sym(ufl.grad(u))
stress = young / (1 + poisson) * (strain + poisson / (1 - poisson) * ufl.tr(strain) * ufl.Identity(2))
elastic = ufl.inner(stress, ufl.grad(v)) * ufl.dx

tip = mesh.locate_entities_boundary(beam, 1, lambda x: np.isclose(x[0], length))
on_tip = ufl.Measure("ds", beam, subdomain_data=mesh.meshtags(beam, 1, tip, 1))(1)
deflection = -v[1] / height * on_tip
clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

problem = ff.FormProblem(
    ff.Caputo(order),
    mass=retardation_time**order * elastic,
    stiffness=elastic,
    load=ff.Separable(lambda t: t < unloading_time, force * deflection),
    bcs=[fem.dirichletbc(np.zeros(2), clamped, V)],
)
since_switch = unloading_time * np.linspace(0, 1, 26) ** 2
times = np.r_[since_switch, unloading_time + since_switch[1:]]
solution = ff.solve(problem, times)

solution.write(output / "u.pvd")  # In ParaView, Warp By Vector bends the beam.
solution.plot_quantities(output / "creep.png", {"deflection of the tip": deflection}, xscale="linear")
largest = solution.observe(deflection).max()
if beam.comm.rank == 0:
    print(f"The tip sinks by {largest:.4f}, from {solution.stats.linear_solves} linear solves.")
    print(f"An elastic Euler–Bernoulli beam sinks by {4 * force * length**3 / (young * height**3):.4f}.")
    print(f"The series and the plot are in {output}.")
