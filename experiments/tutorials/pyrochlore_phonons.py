"""A spin-1 pyrochlore antiferromagnet whose exchange depends on the bonds' lengths, in a field.

With rigid atoms the magnetization is h / 8J up to saturation. Moving atoms favour collinear spins, and so hold three
spins of each tetrahedron up and one down over a range of fields: a plateau at half the saturation.
"""

import matplotlib.pyplot as plt
import numpy as np

import torchepld as ep

FIELDS = np.arange(0.5, 9, 0.5)


def main(size=2, fields=FIELDS, sweeps=1000):
    terms = [
        ep.Vibrations(mass=1),
        ep.Onsite("0.5 * dot(u, u)"),  # the cage of other atoms, as an Einstein well
        ep.Bond("dot(S_i, S_j) * (1 - alpha * stretch)", shell=1),
        ep.Onsite("Sz", "-h"),
    ]
    parameters = {"alpha": [0, 0.4], "h": list(fields)}
    model = ep.Model(ep.Lattice("pyrochlore", size), ep.Site(1), terms, bath=ep.Bath(0.005), parameters=parameters)
    record = ep.Record(operators={"m": "Sz", "u2": "dot(u, u)"})
    table = ep.monte_carlo(model, sweeps=sweeps // 5, anneal=sweeps, ensembles=2, record=record)
    rigid, soft = (rows for _, rows in table.groupby("alpha"))
    print(table.pivot(index="h", columns="alpha", values="m").round(3))

    assert np.allclose(rigid.query("h < 7.5")["m"], rigid.query("h < 7.5")["h"] / 8, atol=0.01)
    assert np.allclose(rigid["u2"], 3 * 0.005, rtol=0.3)  # equipartition
    plateau = soft.query("4 <= h <= 4.5")
    assert len(plateau) > 1 and np.allclose(plateau["m"], 0.5, atol=0.02)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for rows, label in ((rigid, "no coupling"), (soft, "exchange striction")):
        left.plot(rows["h"], rows["m"], "o-", label=label)
        right.plot(rows["h"], np.sqrt(rows["u2"]), "o-")
    left.set(xlabel="h / J", ylabel="magnetization")
    right.set(xlabel="h / J", ylabel="r.m.s. displacement")
    left.legend()
    return figure


if __name__ == "__main__":
    main().savefig("pyrochlore_phonons.png", dpi=110)
