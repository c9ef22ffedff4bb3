"""What a checkpoint holds of an adaptive run. The keys belong to the format, and never change."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.adaptive.control import StepSizeController
from fracfem.integrators.adaptive.run import AdaptiveRun, ErrorRecord
from fracfem.integrators.adaptive.trajectory import KeptSteps
from fracfem.integrators.checkpoint import Checkpoint, Checkpointer, Resumable, numbered
from fracfem.integrators.interface import Integrator
from fracfem.integrators.radau.step import Past


class ResumableAdaptiveRun(AdaptiveRun, Resumable):
    """Resumes from `checkpoint` and saves to it. `outputs` holds the delivered states, if any are kept."""

    def __init__(
        self, task: Integrator, steps: KeptSteps | None, checkpoint: Checkpoint, outputs: Array | None
    ) -> None:
        super().__init__(task, steps)
        self.final_time = task.times[-1]
        self._checkpointer = Checkpointer(checkpoint, task.system, task.times, self, outputs)

    def _between_steps(self) -> None:
        self.state = self.stepper.state
        self._checkpointer.save_if_due(self)

    def identity(self) -> dict[str, Any]:
        return {"scheme": repr(self._task.method), "tol": [self._task.tol]}

    def header(self) -> dict[str, Any]:
        stepper = self.stepper
        return {
            "ledger": asdict(self.record) | {"delivered": self.delivered},
            "local_tol": stepper.local_tol,
            "t": stepper.t,
            "peak": stepper.peaks.squeeze().tolist(),
            "has_strayed": stepper.has_diverged,
            "controller": asdict(stepper.controller),
            "events": self._locator.events.tolist(),
            "shortest_step": stepper.relaxations[0].shortest_step,
            "rates": [rate for each in stepper.relaxations for rate in each.rates.tolist()],
            "factors": [[each.tolist() for each in past.of_factors] for past in self._pasts.values()],
        }

    def restore(self, header: dict[str, Any]) -> None:
        self.delivered = header["ledger"].pop("delivered")
        self.record = ErrorRecord(**header["ledger"])
        self._start_pass(header["local_tol"])
        stepper = self.stepper
        stepper.reset_memory(header["shortest_step"])
        stepper.t = header["t"]
        stepper.peaks = np.atleast_1d(header["peak"])
        stepper.has_diverged = header["has_strayed"]
        stepper.controller = StepSizeController(**header["controller"])
        self.state = stepper.state
        self._locator.events = np.array(header["events"])
        for past, stored in zip(self._pasts.values(), header.get("factors", []), strict=False):
            for array, values in zip(past.of_factors, stored, strict=True):
                array[:] = np.reshape(values, array.shape)

    @property
    def _pasts(self) -> dict[str, Past]:
        return {"fine": self.stepper.fine_past, "coarse": self.stepper.coarse_past}

    def vectors(self) -> Iterator[tuple[str, Array]]:
        for name, past in self._pasts.items():
            yield f"{name}/state", past.state
            yield from numbered(name, past.modes)
