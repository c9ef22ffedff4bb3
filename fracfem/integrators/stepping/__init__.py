"""Schemes with given steps (theory, section 4).

- `single_stage` is the step of BDF, L1 and the like, and `history` holds its sums over the past.
- `multi_stage` is the step of `RadauCQ` and `DiscontinuousGalerkin`.
- `integrator` is the loop over either kind of `run`.
- `resolution` and `data_checks` warn of what the steps do not resolve.
"""
