"""Limits on what a file may ask for. A few lines can describe more than any machine holds."""

# Rank 0 holds the whole mesh, at up to a kilobyte a cell.
ELEMENTS = 100_000_000
# A polycrystal or a fracture network has some thousands of grains or fractures.
GROUPS = 100_000
INSTANCES = 10_000
# Members of all groups together: so many for each node and element, but never fewer than the floor.
MEMBERS_EACH = 50
MEMBERS_FLOOR = 10_000_000
# DOLFINx links every pair of cells at a junction of a branching curve or surface.
CELLS_AT_FACET = 1000
INCLUDE_DEPTH = 32
INCLUDES = 10_000
# Bytes of the files that are included a second time or more, as one mesh is by several parts.
REPEATED_BYTES = 2**28
# The process in which VTK parses a file. Its share of memory allows for compression.
VTK_BYTES = 2**31
VTK_BYTES_PER_BYTE = 200
VTK_SECONDS = 10
VTK_SECONDS_PER_BYTE = 2e-6


def require(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"it has {count:,} {what}, and the limit is {limit:,}.")


def members(entities: int) -> int:
    """The limit on the members of all groups, for a mesh of so many nodes and elements."""
    return max(MEMBERS_FLOOR, MEMBERS_EACH * entities)
