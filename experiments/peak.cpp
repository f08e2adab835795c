// The rate of fused multiply-adds on one thread, in float64 and the widest vectors. Prints GFLOP/s.
#include <chrono>
#include <cstdio>

#if defined(__AVX512F__)
constexpr int BYTES = 64;
#elif defined(__AVX2__)
constexpr int BYTES = 32;
#else
constexpr int BYTES = 16;
#endif
typedef double Vector __attribute__((vector_size(BYTES)));

int main(int argc, char**) {
  constexpr int CHAINS = 12;  // enough independent sums to hide the latency
  constexpr long ROUNDS = 30'000'000;
  const Vector factor = Vector() + 1 / (1.0 + argc), shift = Vector() + 0.25 * argc;
  Vector sums[CHAINS];
  for (int n = 0; n < CHAINS; n++) sums[n] = shift * (n + 1.0);
  const auto start = std::chrono::steady_clock::now();
  for (long round = 0; round < ROUNDS; round++)
#pragma GCC unroll 12
    for (int n = 0; n < CHAINS; n++) sums[n] = sums[n] * factor + shift;
  const std::chrono::duration<double> took = std::chrono::steady_clock::now() - start;
  double check = 0;
  for (const Vector& sum : sums) check += sum[0];
  std::printf("%.2f %g\n", 2.0 * CHAINS * ROUNDS * (BYTES / 8) / took.count() / 1e9, check);
}
