"""Derive the fitted constants in the source: the thermal noise filter and the Box-Muller polynomials."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.optimize import least_squares


def thermal_filter() -> None:
    """Fit |H(ix)|^2 to x / (e^x - 1) with two real poles, two complex pairs and five zeros."""
    x = np.concatenate([np.geomspace(1e-3, 1, 150), np.linspace(1, 10, 300)])
    tail = np.geomspace(12, 1000, 40)

    def roots(logs):
        v = np.exp(logs)
        poles = [-v[0], -v[1], *np.roots([1, v[2], v[3]]), *np.roots([1, v[4], v[5]])]
        zeros = [-v[6], -v[7], *np.roots([1, v[8], v[9]]), -v[10]]
        return np.array(poles), np.array(zeros), v[11]

    def power(logs, at):
        poles, zeros, gain = roots(logs)
        s = 1j * at[:, None]
        return np.abs(gain * np.prod(1 - s / zeros, axis=1) / np.prod(1 - s / poles, axis=1)) ** 2

    def misfit(logs, exponent):
        error = 100 * np.log(power(logs, x) * np.expm1(x) / x)
        return np.concatenate([np.sign(error) * np.abs(error) ** exponent, 2e3 * power(logs, tail)])

    logs = np.log([0.15, 1.0, 5, 10, 6, 40, 0.16, 1.3, 12, 200, 100, 1])
    for exponent in (1, 2, 4):  # higher powers approach the minimax fit
        logs = least_squares(misfit, logs, args=(exponent,), bounds=(-6, 7), max_nfev=1500).x
    print("poles, zeros, gain:", *roots(logs), sep="\n")
    print(f"worst error {np.abs(misfit(logs, 1)[: len(x)]).max():.2f}%, largest tail {power(logs, tail).max():.1e}")


def polynomial(name, function, degree, domain) -> None:
    fit = Chebyshev.interpolate(function, degree, domain).convert(kind=Polynomial)
    x = np.linspace(*domain, 1001)[1:]
    print(name, [f"{c:.9e}" for c in fit.coef], f"error {np.abs(fit(x) - function(x)).max():.1e}")


if __name__ == "__main__":
    np.set_printoptions(precision=8)
    thermal_filter()
    polynomial("-2 log(1 + f) / f", lambda f: -2 * np.log1p(f) / f, 8, (0.5**0.5 - 1, 2**0.5 - 1))
    polynomial("sin(pi x) / x in x^2", lambda u: np.sin(np.pi * u**0.5) / u**0.5, 4, (0, 0.25))
    polynomial("cos(pi x) in x^2", lambda u: np.cos(np.pi * u**0.5), 4, (0, 0.25))
