"""Magnon polarons from force constants: a square ferromagnet whose shear waves couple to its quadrupoles.

The force constants are written out here. For a real crystal, `Import(phonopy=...)` gives the same table.
"""

import matplotlib.pyplot as plt
import numpy as np

import torchepld as ep

J, FIELD, SHEAR, B = 1.0, 0.3, 2.0, 0.5


def force_constants():
    """Springs to the four neighbours, stiffer along the bond than across it. The self term keeps the sum rule."""
    blocks = {}
    for offset in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        along = np.append(offset, 0)
        blocks[0, 0, offset] = -SHEAR * np.eye(3) - 3 * np.outer(along, along)
    return blocks | {(0, 0, (0, 0)): -sum(blocks.values())}


def main(points=200):
    def modes(damping, **where):
        terms = [
            ep.Vibrations(mass=1, force_constants=force_constants(), damping=damping),
            ep.Bond("dot(S_i, S_j)", -J, shell=1),
            ep.Onsite("Sz", -FIELD),
            ep.Onsite("e_zx * Qzx + e_yz * Qyz", B),
        ]
        model = ep.Model(ep.Lattice("square", 1), ep.Site(1), terms)
        return ep.linear_modes(model, ep.Modes(shares=True, **where), ep.Initial(directions=[0, 0, 1]))

    # Along x the magnon meets the wave of u_z alone, and the two frequencies solve a quadratic equation.
    q = 2 * np.pi * 0.2
    magnon, phonon = FIELD + 2 * J * (1 - np.cos(q)), 2 * SHEAR**0.5 * np.sin(q / 2)
    mixing = (B / 2 * np.sin(q)) ** 2 * magnon
    exact = np.sqrt(np.roots([1, -(magnon**2) - phonon**2, (magnon * phonon) ** 2 - mixing]))
    hybrids = modes(0, q=[[0.2, 0]]).query("0.1 < share_phonon < 0.9")
    print("the polarons lie at", hybrids["omega"].round(5).tolist(), "and the closed form at", exact.round(5))
    assert np.allclose(np.sort(hybrids["omega"]), np.sort(exact))

    # A magnon has no damping of its own. It takes as much of the phonon's as it is a phonon.
    damped = modes("0.01 * w", q=[[0.2, 0]]).query("0.1 < share_phonon < 0.9")
    assert np.allclose(damped["width"], 0.01 * phonon * damped["share_phonon"], rtol=0.1)

    bands = modes("0.01 * w", path=[[0.005, 0], [0.5, 0]], points=points).query("omega < 5")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for axis, name in ((left, "omega"), (right, "width")):
        dots = axis.scatter(bands["q1"], bands[name], 4, bands["share_phonon"], cmap="coolwarm", vmin=0, vmax=1)
        axis.set(xlabel="$q_1$", ylabel=name)
    figure.colorbar(dots, label="the phonon's share")
    return figure


if __name__ == "__main__":
    main().savefig("magnon_polarons.png", dpi=110)
