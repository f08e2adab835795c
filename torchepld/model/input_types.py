"""Names for the kinds of thing that users write, as they stand in the signatures of the public classes.

Each may be spelt in many ways, in Python and in a run file. The type checker cannot follow these, so it lets most of
them through, and they are checked when they are read. What a strength may be is said by `lowering.value.Value`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

# A number, a vector or a table of numbers, in lists, tuples, arrays or tensors. Most readers also take formulas
# without parameters, such as "1/3", for the entries.
Numbers: TypeAlias = Any

# A number, a list, or a range such as {"from": 0, "to": 5, "count": 101}. `protocol.axis` makes an (n,) array of it.
Axis: TypeAlias = Any

# The corners of a path in reciprocal space: a list of wave vectors and names, a table of NAME = wave vector, or "auto".
PathCorners: TypeAlias = Any

# The coefficients [A, a, B, b, C, c, D] of j0, or a table of any of "j0", "j2" and "lande".
FormFactorLike: TypeAlias = Any

# A table from (atom, other atom, the other's cell offset), as a tuple or a `Link`, to a 3 x 3 block of the Hessian.
ForceConstants: TypeAlias = Mapping[Any, Numbers]

# A formula such as "Sz**2", a group such as "S", a Hermitian matrix, or a list of formulas and matrices.
OperatorLike: TypeAlias = str | Sequence[object] | np.ndarray | Tensor

# What to measure: a list of formulas or channels, each of which is its own name, or a table of NAME = operator.
NamedOperators: TypeAlias = Mapping[str, OperatorLike] | Sequence[str]
