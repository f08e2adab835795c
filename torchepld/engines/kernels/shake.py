"""Writes the function that draws the noise of a step."""

import torch

from ...algebra.noise import Stream
from ...energy.phonons import LocalModes
from .program import ONE, Product, Value, complex_product
from .site import SiteWriter


class NoiseWriter(SiteWriter):
    def write(self) -> None:
        if self.system.warm:
            temperature, dt = self.system.temperature, self.code.job.run.dt
            for n, (friction, _) in self.rubbed.items():
                gain = self.code.derive(_friction_noise, friction, temperature)
                self.keep("friction", n, [self.scaled(gain, self.normal(Stream.FRICTION, n), (2 / dt) ** 0.5)])
        for modes in self.phonons:
            for slot in modes.slots:
                for part, products in enumerate(zip(*self.filtered(modes, slot))):
                    self.keep("phonon", 2 * slot + part, list(products))

    def keep(self, kind: str, which: int, products: list[Product]) -> None:
        place = self.code.noises[self.sublattice, kind, which] = len(self.code.noises)
        self.program.do(f"cell.set_noise({place}, {self.program.exact(self.program.total(products))})")

    def normal(self, stream: Stream, index: int) -> Value:
        """Normals are drawn up to twelve at a time, so that their hashes overlap in the pipeline."""
        count = max(self.rubbed) + 1 if stream == Stream.FRICTION else 2 * self.phonons[-1].slots.stop
        first = index - index % 12
        name, size = f"n{self.sublattice}_{int(stream)}_{first}", min(12, count - first)
        declaration = f"V {name}[{-(-size // 4) * 4}];"
        if declaration not in self.program.lines:
            self.program.lines.append(declaration)
            self.program.do(f"cell.template normals<{size}>({int(stream)}, {self.sublattice}, {first // 4}, {name})")
        return self.program.let(f"{name}[{index - first}]")

    def filtered(self, modes: LocalModes, slot: int) -> list[tuple[Product, Product]]:
        """Each filter's share of Gamma; `energy.bath` explains them."""
        program, dt, count = self.program, self.code.job.run.dt, self.system.modes
        shares, state = [], self.sublattice * (self.system.width - self.system.params) + slot
        for part in self.system.filters:
            white = [self.normal(part.stream, 2 * slot + n) for n in range(2)]
            gain, kick, growth = self.code.filter_coefficients(part, dt)
            outputs: tuple[list[Product], list[Product]] = [], []
            for residue, (real, imag) in zip(part.residues, growth):
                places = state, state + count
                old = [program.let(f"cell.memory({place})") for place in places]
                kicks = [program.total([self.scaled(kick, normal)]) for normal in white]
                kicked = program.add(old[0], kicks[0]), program.add(old[1], kicks[1])
                grown = complex_product(kicked, (self.slot(real), self.slot(imag) if part.poles.imag.any() else None))
                change = [program.total([(1, kicks[n], ONE), *grown[n]]) for n in range(2)]
                middle = program.add(old[0], change[0]), program.add(old[1], change[1])
                for n, products in enumerate(
                    complex_product(middle, (ONE.times(residue.real), ONE.times(residue.imag)))
                ):
                    outputs[n].extend(product for product in products if product[2] and product[2].scale)
                    following = program.total([(1, old[n], ONE), (2, change[n], ONE)])
                    program.do(f"cell.set_memory({places[n]}, {program.exact(following)})")
                state += 2 * count
            gain = self.code.derive(torch.mul, modes.noise_gain, gain if part.direct else part.scale)
            noise = white if part.direct else [program.total(products) for products in outputs]
            shares.append((self.scaled(gain, noise[0]), self.scaled(gain, noise[1])))
        return shares


def _friction_noise(friction: torch.Tensor, temperature: torch.Tensor) -> torch.Tensor:
    return (friction * temperature).sqrt()
