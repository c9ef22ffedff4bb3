"""The options that say how a demo reads its --data, and the curve in the demo's own units."""

from laboratory.curves import Layout, read_columns, spelled, unit_in


def add_reading_options(parser):
    group = parser.add_argument_group("reading --data")
    group.add_argument(
        "--columns", nargs=2, metavar=("TIME", "VALUE"), help="their headings, or numbers from 1"
    )
    group.add_argument(
        "--time-unit", metavar="UNIT", help="such as s, min, h or d, in place of the heading's"
    )
    group.add_argument("--value-unit", metavar="UNIT", help="such as cm, %% or 1, in place of the heading's")
    group.add_argument("--skip", type=int, default=0, metavar="N", help="pass over the first N lines")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    group.add_argument("--missing", nargs="+", default=(), metavar="WORD", help="what stands for no value")


def load_curve(path, options, time, value):
    """The times, the values, and a sentence that says how they were read.

    `time` and `value` each hold the demo's unit, which a column has unless its heading or an option gives
    another, and a table of the units that can be converted to it.
    """
    layout = Layout(options.columns, options.skip, options.decimal, tuple(options.missing))
    time_column, value_column = read_columns(path, layout)
    times, of_times = _converted(path, time_column, "--time-unit", options.time_unit, *time)
    values, of_values = _converted(path, value_column, "--value-unit", options.value_unit, *value)
    return (
        times,
        values,
        f"{path} has {len(times)} rows. The times are {of_times}. The values are {of_values}.",
    )


def _converted(path, column, option, chosen, own, sizes):
    unit = spelled(chosen) if chosen else unit_in(column.heading)
    if unit is None:
        return column.values, f"{column}, and are taken to be in {own!r} (see {option})"
    if unit not in sizes:
        first_names = {size: name for name, size in reversed(sizes.items())}
        choices = ", ".join(reversed(first_names.values()))
        raise SystemExit(
            f"Cannot read {path}: {column} is in {unit!r}, which cannot be converted to {own!r}. Name the "
            f"column with --columns, or its unit with {option}: one of {choices}."
        )
    return column.values * (sizes[unit] / sizes[own]), f"{column}, in {unit!r}"
