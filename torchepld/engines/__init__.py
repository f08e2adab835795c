"""The engines, each of which runs any scheme: torch, fused CPU and fused CUDA, behind the interface of `base.py`.

The torch engine (`reference.py`) is the one to read first. The *fused* engines generate one kernel for the whole step
(`kernels`), compile it, and run it with a driver for their device (`cpu`, `cuda`). `choose.py` picks among them.
"""
