"""No steps: projection onto rational Krylov spaces (theory, section 3).

- `projection` grows one `basis` for each of the `inputs`, until the `total_error` meets the tolerance.
- `error_estimate` gives the solution in a basis, and its error.
- `trajectory` is the result, with the errors of functionals and the Laplace transform.
- `shifts` chooses and solves the linear systems, and `reduced` solves the projected ones.
- `spectrum` says where the eigenvalues of M⁻¹K may lie, and `stiffness_product` multiplies by K.
- `overlaps` gives the norm of a sum over several bases, and `operator_power` treats a fractional power.
"""
