"""Time-fractional diffusion with rough data, on FEniCSx."""

from fracfem import runtime  # noqa: F401  # isort: split

from fracfem.model.domain import Domain
from fracfem.model.shapes import unit_cube, unit_interval, unit_square

__all__ = ["Domain", "unit_cube", "unit_interval", "unit_square"]
