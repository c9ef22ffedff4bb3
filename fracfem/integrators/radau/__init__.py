"""One step of Radau IIA on a sum of relaxations, and the solver for its stages (theory, section 5).

- `step` holds the equations of the stages, and `solver` solves them in a `subspace`.
- `linearisation` has the Jacobians and the linear solver, and `full_solve` takes over where that fails.
- `growth` and `ritz_modes` find the modes that grow. `scales` and `envelope` give the solver its norm.
"""
