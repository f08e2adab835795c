"""Pump a phonon of a ferromagnet with a short pulse, and probe the spins. Each pump frequency is one sweep point."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import find_peaks

import torchepld as ep


def main(sites=32, frequencies=101):
    pulse = "0.01 * exp(-((t - 60) / 20)**2) * cos(pump * t)"
    magnet = [ep.Bond("dot(S_i, S_j)", -1, shell=1), ep.Onsite("Sz", -2)]
    shear = {"coupling": 0.3, "frequency": 2, "damping": 0.01}
    terms = [*magnet, ep.Phonon("Qzx", drive=pulse, **shear), ep.Phonon("Qyz", **shear)]
    pumps = np.linspace(1.3, 2.8, frequencies)
    model = ep.Model(ep.Lattice("chain", sites), ep.Site(1), terms, parameters={"pump": pumps})
    up = ep.Initial(directions=[0, 0, 1])
    series = ep.Simulation(model, ep.Run(dt=0.02, steps=10_000), up, ep.Record(series=1001)).run().series

    # The light drives only the lattice. The spins answer where the phonon has mixed with the magnon.
    lost = (1 - series[series["time"] > 110].groupby("pump")["Sz"].mean()).to_numpy()
    peaks = find_peaks(lost, prominence=0.05 * lost.max())[0]
    at_rest = ep.Model(model.lattice, model.site, [*magnet, ep.Phonon(["Qzx", "Qyz"], **shear)])
    modes = ep.linear_modes(at_rest, ep.Modes(q=[0], cell=1), up).query("weight_S > 0.1")["omega"]
    print("the spins answer at", pumps[peaks].round(3), "and the hybrid modes lie at", modes.round(3).tolist())
    assert np.allclose(pumps[peaks], modes, atol=pumps[1] - pumps[0])

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    trace = series[series["pump"] == pumps[peaks[0]]]
    left.plot(trace["time"], trace["Sx"], linewidth=0.7)
    left.set(xlabel="t", ylabel="$S_x$", title=f"pumped at {pumps[peaks[0]]:.2f}")
    right.plot(pumps, lost)
    right.vlines(modes, 0, lost.max(), "0.5", ":")
    right.set(xlabel="pump frequency (dotted: linear modes)", ylabel="$1 - S_z$ after the pulse")
    return figure


if __name__ == "__main__":
    main().savefig("pump_probe.png", dpi=110)
