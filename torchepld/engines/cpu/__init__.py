"""The fused CPU engine.

`layout` puts members and cells into SIMD lanes, `schedule` orders the work on a large lattice, `compiler` builds the
library, and `engine` calls it. `driver.cpp` runs the generated code, on the vectors of `simd.h`.
"""
