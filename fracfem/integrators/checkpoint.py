"""Saving a run's state, and resuming on any number of ranks. docs/checkpoints.md has the format."""

import io
import json
import os
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fracfem import checks
from fracfem.algebra.profiling import logged
from fracfem.assembly.trace import DataTrace, as_in_format_1
from fracfem.checks import Array
from fracfem.files import atomically, require_writable, writing
from fracfem.parallel import collective, on_root, reduce
from fracfem.space.numbering import CanonicalOrder
from fracfem.space.system import System

FORMAT, VERSION = "fracfem-checkpoint", 2

# Two runs are the same if their signatures agree this closely. Summing in another order changes them less.
_SAME_RUN = 1e-11
# The data are traced at so many times, which reveals a pulse that has moved.
_TRACE_TIMES = 2000
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, EOFError, ValueError, OSError, RuntimeError)


@dataclass(frozen=True)
class Checkpoint:
    """A file in which a method with steps saves its state. A run whose checkpoint exists resumes from it.

    Args:
        path: The file.
        steps: Save every so many steps, and not by the clock.
        seconds: Save every so many seconds.

    Example:
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
        >>> settings = {"method": ff.BDF(2, 100), "checkpoint": ff.Checkpoint("run.ckpt", steps=10)}
        >>> first = ff.solve(problem, 1, **settings)
        >>> again = ff.solve(problem, 1, **settings)
        >>> again.stats.linear_solves < first.stats.linear_solves
        True
    """

    path: str | os.PathLike[str]
    steps: int | None = None
    seconds: float = 300.0

    def __post_init__(self) -> None:
        checks.instance("path", self.path, str | os.PathLike, "a path")
        checks.number("seconds", self.seconds, at_least=0)
        if self.steps is not None:
            checks.integer("steps", self.steps)


class CheckpointFile:
    """A header and named vectors, which only the run that wrote them may read.

    `method` is the method's part of that run's identity. `holds_outputs` tells `solve` from `evolve`.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        system: System,
        times: Array,
        method: dict[str, Any],
        holds_outputs: bool,
    ) -> None:
        self._checkpoint, self._system, self._holds_outputs = checkpoint, system, holds_outputs
        self._path, self._comm = Path(checkpoint.path), system.comm
        self._times, self._method = times, method
        on_root(self._comm, lambda: require_writable(self._path))
        self._use_format(VERSION)
        self._saved_at, self._saved_step = time.monotonic(), 0

    def _use_format(self, version: int) -> None:
        """A run that resumes from an older format goes on saving in it."""
        self._version, self._order = version, CanonicalOrder(self._system, as_listed=version == 1)
        index = np.arange(1.0, self._system.global_size + 1) if self._comm.rank == 0 else np.zeros(0)
        self._probes = np.array([self._order.scatter(1 + np.sin(k * index)) for k in (1, 2.3, 0.37)])
        self._identity = self._method | self._identify(self._times)

    def is_due(self, steps_done: int) -> bool:
        if self._checkpoint.steps is not None:
            return steps_done - self._saved_step >= self._checkpoint.steps
        return self._comm.bcast(time.monotonic() - self._saved_at >= self._checkpoint.seconds)

    @logged("Checkpoint")
    def save(self, header: dict[str, Any], vectors: Iterable[tuple[str, Array]]) -> None:
        """`header` must hold `steps_done`."""
        is_root = self._comm.rank == 0
        header = {"format": FORMAT, "version": self._version, "identity": self._identity, **header}
        header["holds_outputs"] = self._holds_outputs
        with ExitStack() as stack:
            with collective(self._comm), writing(self._path):
                if is_root:
                    file = stack.enter_context(atomically(self._path))
                    archive = stack.enter_context(zipfile.ZipFile(file, "w"))
                    archive.writestr("header.json", json.dumps(header))
            for name, row in vectors:
                whole = self._order.gather(row)
                with collective(self._comm), writing(self._path):
                    if is_root:
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, whole.astype("<f8"), allow_pickle=False)
            with collective(self._comm), writing(self._path):
                stack.close()
        self._saved_at, self._saved_step = time.monotonic(), header["steps_done"]

    def read_header(self) -> dict[str, Any] | None:
        """The header of this run's checkpoint, or None if there is no file yet."""
        if not on_root(self._comm, self._path.exists):
            return None
        with self._archive() as archive, self._reading():
            header = archive and json.loads(archive.read("header.json"))
        header = self._comm.bcast(header)
        self._require_same_run(header)
        self._saved_step = header["steps_done"]
        return header

    def read_into(self, vectors: Iterable[tuple[str, Array]]) -> None:
        with self._archive() as archive:
            for name, row in vectors:
                with self._reading():
                    whole = np.load(io.BytesIO(archive.read(f"{name}.npy"))) if archive else None
                row[:] = self._order.scatter(whole)

    def reaction_signature(self, state: Array, t: float) -> list[float]:
        reaction = self._system.nonlinear
        return self._signature(reaction.vector(state, t)) if reaction else []

    def require_same_reaction(self, saved: list[float], state: Array, t: float) -> None:
        """Two reactions may agree at the initial state, and differ where the run has got to."""
        if not _agree(saved, self.reaction_signature(state, t)):
            raise self._foreign(["reaction"])

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile | None]:
        """The open file on rank 0, and None elsewhere."""
        with ExitStack() as stack:
            with self._reading():
                archive = stack.enter_context(zipfile.ZipFile(self._path)) if self._comm.rank == 0 else None
            yield archive

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with collective(self._comm):
            try:
                yield
            except _DAMAGE as error:
                raise ValueError(
                    f"The checkpoint {self._path} is damaged, or is no checkpoint ({error}). "
                    "Remove it to start again."
                ) from None

    def _require_same_run(self, header: Any) -> None:
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(f"{self._path} is no fracfem checkpoint.")
        if header["version"] > VERSION:
            raise ValueError(
                f"The checkpoint {self._path} has format {header['version']}, from a newer fracfem."
            )
        if header["version"] != self._version:
            self._use_format(header["version"])
        saved, own = header["identity"], self._identity
        differing = [name for name in saved if not _agree(saved[name], own.get(name, []))]
        if self._holds_outputs and not header["holds_outputs"]:
            differing.append("outputs (it was written by evolve, which keeps none)")
        if differing:
            raise self._foreign(differing)

    def _foreign(self, differing: list[str]) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} belongs to another problem, with different "
            f"{'; '.join(differing)}. Remove it, or name another file."
        )

    def _identify(self, times: Array) -> dict[str, Any]:
        """Functions cannot be compared, so the assembled system is, by its products with fixed vectors.

        The numbers here are arbitrary, but stored checkpoints depend on them.
        """
        system, signature, probe, last = self._system, self._signature, self._probes[0], times[-1]
        moments = last * np.array([0.07, 0.31, 0.53, 0.77, 1])
        reactions = [self.reaction_signature(state, last) for state in (0.3 * probe, system.initial)]
        return {
            "times": times.tolist(),
            "derivative": system.derivative.symbol(np.array([0.5, 2.0, 30.0]) / last).tolist(),
            "mesh or space": signature(system.mass @ probe),
            "coefficients": signature(*(system.stiffness_at(t) @ probe for t in moments)),
            "initial data": signature(system.initial),
            "initial rate": signature(system.rate_moments[system.free]),
            "source or boundary values": signature(*map(system.load.at, moments)),
            "time dependence of a source, boundary value or coefficient": self._trace_signature(),
            "reaction": reactions[0] + reactions[1],
        }

    def _trace_signature(self) -> list[float]:
        system, trace = self._system, self._system.trace
        if self._version == 1:
            trace = DataTrace(system.domain, system.data, system.data.varying, as_in_format_1)
        trace = trace(np.linspace(0, self._times[-1], _TRACE_TIMES + 1)[1:])
        trace /= np.maximum(np.abs(trace).max(axis=1, keepdims=True), 1e-300)
        return [*(trace @ np.sin(np.arange(_TRACE_TIMES))), _TRACE_TIMES / 2]

    def _signature(self, *vectors: Array) -> list[float]:
        """The last entry is the size of the terms, against which their sums are compared."""
        sums = [*np.ravel([self._probes @ v for v in vectors]), np.sum([np.abs(v).sum() for v in vectors])]
        return reduce(self._comm, sums).tolist()


def _agree(saved: Any, current: Any) -> bool:
    if isinstance(saved, str) or len(saved) != len(current):
        return saved == current
    size = np.nanmax([0, *np.abs(saved)])
    return bool(np.allclose(saved, current, rtol=0, atol=_SAME_RUN * size, equal_nan=True))
