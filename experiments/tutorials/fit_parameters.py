"""Recover g and gamma from a trajectory of the spins, by following the gradient through the integrator."""

import matplotlib.pyplot as plt
import torch

import torchepld as ep


def spins(g, gamma, sites, frames):
    """(frames, sites, 3). If g or gamma asks for gradients, the torch engine runs; otherwise the fused one."""
    terms = [ep.Bond("dot(S_i, S_j)", -1, shell=1), ep.Phonon("Q", coupling=g, frequency=2.0, damping=gamma)]
    model = ep.Model(ep.Lattice("chain", sites), ep.Site(1), terms)
    simulation, seen = ep.Simulation(model, ep.Run(dt=0.1), ep.Initial(phonons="zero")), []
    for _ in range(frames):
        simulation.advance(3)
        seen.append(model.site.expect("S", simulation.state[0]))
    return torch.stack(seen)


def main(sites=6, frames=8):
    truth = torch.tensor([0.5, 0.3], dtype=torch.float64)
    measured = spins(*truth, sites, frames)
    logs = torch.tensor([0.3, 0.6], dtype=torch.float64).log().requires_grad_()  # logarithms keep both positive
    optimiser, path = torch.optim.LBFGS([logs], max_iter=25, tolerance_grad=1e-4, line_search_fn="strong_wolfe"), []

    def loss():
        optimiser.zero_grad()
        misfit = 100 * (spins(*logs.exp(), sites, frames) - measured).square().sum()
        misfit.backward()
        path.append(logs.detach().exp())
        return misfit

    optimiser.step(loss)
    print(f"g, gamma = {logs.exp().tolist()} after {len(path)} trajectories")
    assert torch.allclose(logs.exp(), truth, rtol=1e-3)

    figure, axis = plt.subplots(figsize=(5, 3.2), layout="constrained")
    axis.plot(torch.stack(path), "o-", label=["g", r"$\gamma$"])
    axis.hlines(truth, 0, len(path) - 1, "0.5", ":")
    axis.set(xlabel="trajectories", ylabel="estimate (dotted: true)")
    axis.legend(frameon=False)
    return figure


if __name__ == "__main__":
    main().savefig("fit_parameters.png", dpi=110)
