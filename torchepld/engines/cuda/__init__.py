"""The fused CUDA engine.

`runtime` compiles and launches kernels, `engine` lays the data out and chooses between `resident.cu` and `staged.cu`,
and `trial` checks a kernel against the host before it is used.
"""
