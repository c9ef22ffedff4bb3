"""A `FormProblem` as a semidiscrete system (theory, section 8).

- `assembler` turns the user's forms into matrices and vectors.
- `discretisation` holds the matrices and what is known of them, and `system` adds the data.
- `conditions` reads the Dirichlet conditions, and `inertia` builds the terms with their initial data.
- `mass_inverse` solves with the mass matrix, and `spectrum` finds what `Krylov` needs to know.
- `reaction` is the nonlinear form, and `ordering` numbers the dofs for a checkpoint.
- `uniqueness` warns if forms with a singular mass leave some field undetermined.
"""
