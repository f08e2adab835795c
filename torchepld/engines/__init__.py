"""The integrators: torch, fused CPU and fused CUDA, behind one interface."""
