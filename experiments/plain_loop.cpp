// The yardstick: the spin-1 ring as one would write it by hand, one member at a time, with std::complex and <random>.
// usage: plain_loop MEMBERS SITES STEPS TEMPERATURE. Prints ns per site-step, and the last energy per site.
#include <chrono>
#include <complex>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

using Complex = std::complex<double>;
using std::conj, std::norm, std::vector;
constexpr double J = 1, G = 0.5, W = 0.5, GAMMA = 0.1, DT = 0.01, ROOT2 = 1.4142135623730951, ROOT3 = 1.7320508075688772;
constexpr int PER_SITE = 8;  // c for m = 1, 0, -1, then five phonons

struct Spin { Complex raised; double z; };

static Spin spin(const Complex* c) { return {ROOT2 * (conj(c[0]) * c[1] + conj(c[1]) * c[2]), norm(c[0]) - norm(c[2])}; }
static Complex turned(Complex x) { return {x.imag(), -x.real()}; }  // -i x

static void derivative(const vector<Complex>& y, const vector<Complex>& noise, vector<Spin>& spins, vector<Complex>& dy) {
  const int sites = spins.size();
  const Complex mobility = turned(1.0 / Complex(1, GAMMA / W));
  for (int i = 0; i < sites; i++) spins[i] = spin(&y[PER_SITE * i]);
  for (int i = 0; i < sites; i++) {
    const Complex *c = &y[PER_SITE * i], *a = c + 3;
    const Spin &left = spins[i == 0 ? sites - 1 : i - 1], &right = spins[i == sites - 1 ? 0 : i + 1];
    const Complex exchange = -J / ROOT2 * conj(left.raised + right.raised), shear = ROOT2 * G * Complex(a[4].real(), -a[3].real());
    const Complex upper = exchange + shear, lower = exchange - shear, corner = 2 * G * Complex(a[1].real(), -a[2].real());
    const double axial = 2 * G / ROOT3 * a[0].real(), zeeman = -J * (left.z + right.z);
    Complex* out = &dy[PER_SITE * i];
    out[0] = turned((axial + zeeman) * c[0] + upper * c[1] + corner * c[2]);
    out[1] = turned(conj(upper) * c[0] - 2 * axial * c[1] + lower * c[2]);
    out[2] = turned(conj(corner) * c[0] + conj(lower) * c[1] + (axial - zeeman) * c[2]);
    const Complex planar = 2.0 * conj(c[0]) * c[2], tilted = ROOT2 * (conj(c[0]) * c[1] - conj(c[1]) * c[2]);
    const double q[] = {(norm(c[0]) - 2 * norm(c[1]) + norm(c[2])) / ROOT3, planar.real(), planar.imag(), tilted.imag(), tilted.real()};
    for (int m = 0; m < 5; m++) out[3 + m] = mobility * (W * a[m] + G * q[m] + noise[5 * i + m]);
  }
}

static void normalise(vector<Complex>& y) {
  for (size_t i = 0; i < y.size(); i += PER_SITE) {
    const double inverse = 1 / std::sqrt(norm(y[i]) + norm(y[i + 1]) + norm(y[i + 2]));
    for (int m = 0; m < 3; m++) y[i + m] *= inverse;
  }
}

int main(int, char** argv) {
  const int members = std::atoi(argv[1]), sites = std::atoi(argv[2]), steps = std::atoi(argv[3]), size = PER_SITE * sites;
  const double deviation = std::sqrt(GAMMA * std::atof(argv[4]) / (W * DT));
  double energy = 0;
  const auto began = std::chrono::steady_clock::now();
  for (int member = 0; member < members; member++) {
    std::mt19937_64 engine(member);
    std::normal_distribution<double> gauss;
    vector<Complex> y(size), at(size), k1(size), k2(size), k3(size), k4(size), noise(5 * sites);
    vector<Spin> spins(sites);
    for (Complex& x : y) x = {0.3 * gauss(engine), 0.3 * gauss(engine)};
    normalise(y);
    const auto slope_ahead = [&](double time, const vector<Complex>& along, vector<Complex>& slope) {
      for (int n = 0; n < size; n++) at[n] = y[n] + time * along[n];
      derivative(at, noise, spins, slope);
    };
    for (int step = 0; step < steps; step++) {
      if (deviation > 0)
        for (Complex& x : noise) x = {deviation * gauss(engine), deviation * gauss(engine)};
      derivative(y, noise, spins, k1);
      slope_ahead(DT / 2, k1, k2);
      slope_ahead(DT / 2, k2, k3);
      slope_ahead(DT, k3, k4);
      for (int n = 0; n < size; n++) y[n] += DT / 6 * (k1[n] + 2.0 * (k2[n] + k3[n]) + k4[n]);
      normalise(y);
    }
    for (int i = 0; i < sites; i++) {
      const Spin here = spin(&y[PER_SITE * i]), next = spin(&y[PER_SITE * ((i + 1) % sites)]);
      energy -= J * ((conj(here.raised) * next.raised).real() + here.z * next.z);
    }
  }
  const std::chrono::duration<double, std::nano> took = std::chrono::steady_clock::now() - began;
  std::printf("%.2f %.5f\n", took.count() / members / sites / steps, energy / members / sites);
}
