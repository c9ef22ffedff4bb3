"""What a scheme with given steps keeps in a checkpoint."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.checkpoint import Checkpoint, CheckpointFile
from fracfem.integrators.stepping.history import History
from fracfem.integrators.stepping.single_stage import Stepping
from fracfem.schemes.method import Stepper


class StepperCheckpointer:
    """`outputs` holds the states that the run keeps, or is None if it keeps none."""

    def __init__(
        self, checkpoint: Checkpoint, stepping: Stepping, times: Array, outputs: Array | None
    ) -> None:
        self._stepping, self._outputs = stepping, outputs
        self._final_time = stepping.recurrence.grid[-1]
        identity = describe(stepping.method, stepping.recurrence.grid)
        self._file = CheckpointFile(checkpoint, stepping.system, times, identity, outputs is not None)

    def save_if_due(self, delivered: int) -> None:
        history = self._stepping.history
        if not self._file.is_due(history.done):
            return
        header = {
            "rates": history.modes and [[rate.real, rate.imag] for rate in history.modes.rates.tolist()],
            "steps_done": history.done,
            "steps_absorbed": history.absorbed,
            "window": history.window,
            "outputs_delivered": delivered,
            "reaction_at_anchor": self._file.reaction_signature(self._stepping.anchor, self._final_time),
        }
        self._file.save(header, self._vectors(delivered))

    def resume(self) -> int:
        """Load the checkpoint if there is one. Gives the number of outputs that came before it."""
        if (header := self._file.read_header()) is None:
            return 0
        stepping, memory, window = self._stepping, self._stepping.recurrence.memory, header["window"]
        modes = None
        if header["rates"] is not None:
            modes = memory.compress(window, np.array([complex(*rate) for rate in header["rates"]]))
        stepping.history = History(
            stepping.system.comm, stepping.system.size, memory, stepping.recurrence.steps, modes, window
        )
        stepping.history.resume(header["steps_done"], header["steps_absorbed"])
        self._file.read_into(self._vectors(header["outputs_delivered"]))
        self._file.require_same_reaction(header["reaction_at_anchor"], stepping.anchor, self._final_time)
        return header["outputs_delivered"]

    def _vectors(self, delivered: int) -> Iterator[tuple[str, Array]]:
        yield "anchor", self._stepping.anchor
        yield "stage", self._stepping.stage
        yield from ((f"history/{i}", row) for i, row in enumerate(self._stepping.history.live))
        if self._outputs is not None:
            yield from ((f"output/{i}", row) for i, row in enumerate(self._outputs[:delivered]))


def describe(method: Stepper, grid: Array) -> dict[str, Any]:
    """The scheme's part of the run's identity. The kind of history may change between runs."""
    options = {name: value for name, value in vars(method).items() if name not in ("history", "grid")}
    if not options.get("starting_weights", True):  # Older checkpoints do not know this option.
        del options["starting_weights"]
    return {
        "scheme": json.dumps({"name": type(method).__name__, **options}, default=lambda x: x.item()),
        "time grid": [float(grid.sum()), float(grid @ np.sin(np.arange(len(grid))))],
    }
