"""The torch engine: it runs a scheme on tensors, with forces from `torch.func`.

It runs every model on any device, gradients flow through it, and the fused engines are tested against it.
"""

import numpy as np
import torch
from torch import Tensor

from ..schemes.base import STATE, Stage
from .angles import AngleSite
from .base import TABLE_ELEMENTS, Engine, Job
from .torch_site import TorchSite


class TorchEngine(Engine):
    name = "torch"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.site = (AngleSite if job.run.chart == "angles" else TorchSite)(job)
        self.stages = [stage for stage in job.scheme.stages if not stage.feeds_rate]
        self.layout = job.system.layout.components
        self.steps_per_call = int(np.clip(TABLE_ELEMENTS // np.prod(job.shape), 1, 256))

    def load(self, state: Tensor) -> None:
        y = state.to(self.job.device, self.job.dtype).permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
        self.site.registers = {STATE: dict(zip(self.layout, self.site.existing(self.layout, y).unbind(0)))}

    def read(self) -> Tensor:
        return self.site.read(STATE, self.layout).permute(1, 2, 0).contiguous()

    def refresh(self) -> None:
        self.site.values.forget_all()

    def _advance(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        site, times = self.site, self.half_step_times(step, len(frame_of))
        tables = site.energy.tables(times)
        site.begin(step, len(frame_of))
        for n, frame in enumerate(frame_of):
            with site.step(n):
                for stage in self.stages:
                    index = 2 * n + stage.half_steps
                    site.values, site.time, site.visit = tables.at(index), float(times[index]), stage.visit
                    self._run(stage)
            if frame >= 0:
                frames[int(frame)] = site.read(STATE, self.layout[: frames.shape[-1]]).permute(1, 2, 0)

    def _run(self, stage: Stage) -> None:
        site, colouring = self.site, self.job.scheme.colouring
        if stage.colour is None or colouring is None:
            return stage.update(site, **stage.numbers)
        for group in colouring.groups:
            with site.only(group, stage.colour) as any_site:
                if any_site:
                    stage.update(site, group, **stage.numbers)
