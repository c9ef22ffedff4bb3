"""What an adaptive run keeps in a checkpoint."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.adaptive.control import Controller
from fracfem.integrators.adaptive.events import DataWatch
from fracfem.integrators.adaptive.march import March
from fracfem.integrators.checkpoint import Checkpoint, CheckpointFile
from fracfem.integrators.interface import Integrator


class MarchCheckpointer:
    """`outputs` holds the states that the run keeps, or is None if it keeps none."""

    def __init__(
        self, task: Integrator, checkpoint: Checkpoint, watch: DataWatch, outputs: Array | None
    ) -> None:
        self._watch, self._outputs, self._final_time = watch, outputs, task.times[-1]
        identity = {"scheme": repr(task.method), "tol": [task.tol]}
        self._file = CheckpointFile(checkpoint, task.system, task.times, identity, outputs is not None)
        self.read_header = self._file.read_header

    def save_if_due(self, march: March, steps_done: int, ledger: dict[str, Any]) -> None:
        if not self._file.is_due(steps_done):
            return
        header = {
            "steps_done": steps_done,
            "ledger": ledger,
            "local_tol": march.local_tol,
            "t": march.t,
            "peak": march.peak,
            "has_strayed": march.has_strayed,
            "controller": asdict(march.controller),
            "events": self._watch.events.tolist(),
            "shortest_step": march.relaxations.shortest_step,
            "rates": march.relaxations.rates.tolist(),
            "reaction_at_anchor": self._file.reaction_signature(march.pasts[0].state, self._final_time),
        }
        self._file.save(header, self._vectors(march, ledger["delivered"]))

    def restore(self, header: dict[str, Any], march: March) -> None:
        """Move a new march at the saved local tolerance to where the saved one was."""
        march.use_modes_for(header["shortest_step"])
        march.t, march.peak, march.has_strayed = header["t"], header["peak"], header["has_strayed"]
        march.controller = Controller(**header["controller"])
        self._watch.events = np.array(header["events"])
        self._file.read_into(self._vectors(march, header["ledger"]["delivered"]))
        self._file.require_same_reaction(header["reaction_at_anchor"], march.pasts[0].state, self._final_time)

    def _vectors(self, march: March, delivered: int) -> Iterator[tuple[str, Array]]:
        for name, past in zip(("fine", "coarse"), march.pasts, strict=True):
            yield f"{name}/state", past.state
            yield from ((f"{name}/{i}", row) for i, row in enumerate(past.modes))
        if self._outputs is not None:
            yield from ((f"output/{i}", row) for i, row in enumerate(self._outputs[:delivered]))
