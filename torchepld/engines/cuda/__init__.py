"""The fused CUDA engine."""
