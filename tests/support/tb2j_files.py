"""A file as TB2J writes it, with random couplings."""

import numpy as np

RULE, DASHES = "=" * 90, "-" * 88
ATOMS = {"Fe1": [0.5, 0.2, 0.0], "O1": [1.0, 1.0, 1.0], "Co1": [-1.5, 1.0, 0.3]}
MAGNETIC = ["Fe1", "Co1"]
RANDOM = np.random.default_rng(0)
PAIRS = [("Fe1", "Co1", [0, 0, 0]), ("Fe1", "Co1", [1, 0, 0]), ("Co1", "Co1", [0, 1, -1])]
COUPLINGS = [
    (round(3 * RANDOM.normal(), 4) + 4, RANDOM.normal(size=3).round(4), RANDOM.normal(size=(3, 3)).round(3))
    for _ in PAIRS
]


def exchange_file(tag="[Testing!]", header="Atom number x y z", single_ion="", moments=(3.1, 0.1, -2.9)):
    lines = [RULE, "Information: ", RULE, "Cell (Angstrom):", "4.0 0.0 0.0", "-2.0 3.5 0.0", "0.0 0.0 6.0", ""]
    lines += [RULE, "Atoms:  ", "(Note: x)", header]
    lines += [f"{name}  {x} {y} {z}  6.0  {moment}" for (name, (x, y, z)), moment in zip(ATOMS.items(), moments)]
    lines += ["Total  18.0  6.2", single_ion, RULE, "Exchange: ", "i j R J_iso(meV)"]
    for (i, j, cell), (isotropic, dmi, anisotropic) in zip(PAIRS, COUPLINGS):
        for a, b, sign, matrix in ((i, j, 1, anisotropic), (j, i, -1, anisotropic.T)):
            offset = "({:3d}, {:3d}, {:3d})".format(*np.multiply(sign, cell))
            lines += [DASHES, f"   {a}   {b}   {offset} {isotropic:7.4f}   ( 1.0, 1.0, 1.0)  1.7 "]
            lines += [f"J_iso: {isotropic:.4f} ", "{} DMI: ({} {} {})".format(tag, *sign * dmi)]
            lines += ["Combined J tensor (meV) [J = Jiso*I + ...]:", str(np.ones((3, 3))), f"{tag}J_ani:", str(matrix)]
    return "\n".join(lines)
