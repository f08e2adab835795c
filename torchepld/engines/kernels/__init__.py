"""The code generator, which turns a scheme's stages into C++ that both fused engines run.

From the bottom up:

- `program` is the graph of one function's values, and `expression` does arithmetic on it.
- `electrons` and `friction` hold the algebra of a site's amplitudes.
- `contacts`, `environment` and `loops` give the energy as one site sees it.
- `registers` and `tables` number what the code needs from its driver: a site's storage, coefficients and neighbours.
- `site` is what a scheme's stage is called with, and `iteration` writes its fixed-point loops.
- `sitecode` puts all stages together. `cell.h` describes how they reach their data.
"""
