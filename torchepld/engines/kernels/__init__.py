"""What the fused engines share: generated site code, coefficient tables and C++ headers."""
