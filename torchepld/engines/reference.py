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

# Bounds the noise that is drawn ahead for a small job, for which TABLE_ELEMENTS would allow very many steps.
MAX_STEPS_PER_CALL = 256


class TorchEngine(Engine):
    """Calls each stage of the scheme with one `TorchSite`, which holds the state of all sites and members."""

    name = "torch"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.site = AngleSite(job) if job.run.chart == "angles" else TorchSite(job)
        self.stages = [stage for stage in job.scheme.stages if not stage.feeds_rate]
        self.components = job.system.layout.components
        self.steps_per_call = int(np.clip(TABLE_ELEMENTS // np.prod(job.shape), 1, MAX_STEPS_PER_CALL))

    def load(self, state: Tensor) -> None:
        state = state.to(self.job.device, self.job.dtype)
        state = state.permute(2, 0, 1).clone(memory_format=torch.contiguous_format)  # (width, members, sites)
        state = self.site.existing(self.components, state)
        self.site.registers = {STATE: dict(zip(self.components, state.unbind(0)))}

    def read(self) -> Tensor:
        return self.site.read(STATE, self.components).permute(1, 2, 0).contiguous()

    def refresh(self) -> None:
        self.site.values.forget_all()

    def _advance(self, step: int, frame_of: np.ndarray, frames: Tensor) -> None:
        """Step by step and stage by stage, with the coefficients tabulated ahead for all half steps."""
        site = self.site
        times = self.half_step_times(step, len(frame_of))
        tables = site.energy.tables(times)
        params = self.components[: frames.shape[-1]]  # a frame leaves out the noise filters
        site.begin(step, len(frame_of))
        for step_in_call, frame in enumerate(frame_of):
            with site.step(step_in_call):
                for stage in self.stages:
                    half_step = 2 * step_in_call + stage.half_steps
                    site.values = tables.at(half_step)
                    site.time = float(times[half_step])
                    site.visit = stage.visit
                    self._run(stage)
            if frame >= 0:
                frames[int(frame)] = site.read(STATE, params).permute(1, 2, 0)

    def _run(self, stage: Stage) -> None:
        """One stage: on all sites, or on those of its colour in each group."""
        site = self.site
        colouring = self.job.scheme.colouring
        if stage.colour is None or colouring is None:
            stage.update(site, **stage.numbers)
            return
        for group in colouring.groups:
            with site.only(group, stage.colour) as any_site_moves:
                if any_site_moves:
                    stage.update(site, group, **stage.numbers)
