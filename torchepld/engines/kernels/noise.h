// Philox4x32-10 and Box-Muller, for scalars and vectors alike. algebra/noise.py draws the same numbers.
// The polynomials come from experiments/fit_kernel_constants.py and are good to float32 rounding.

// Words sit in the low halves of 64-bit lanes, where one multiply gives both halves of a product.
// The high halves hold rubbish, which `multiply_low` ignores.
template <int COUNT, class Wide>
INLINE void philox(Wide (&word)[COUNT][4], const Wide (&key)[COUNT][2]) {
  UNROLL for (unsigned round = 0; round < 10; round++) {
    UNROLL for (int n = 0; n < COUNT; n++) {
      Wide* c = word[n];
      const Wide p0 = multiply_low(c[0], 0xD2511F53u), p1 = multiply_low(c[2], 0xCD9E8D57u);
      c[0] = (p1 >> 32) ^ c[1] ^ (key[n][0] + round * 0x9E3779B9u);
      c[2] = (p0 >> 32) ^ c[3] ^ (key[n][1] + round * 0xBB67AE85u);
      c[1] = p1;
      c[3] = p0;
    }
  }
}

INLINE unsigned long long draw_label(long long step, unsigned stream, unsigned draw) {
  return (unsigned)(step >> 32) << 24 | stream << 16 | draw;
}

template <int COUNT>
INLINE Floats polynomial(Floats x, const float (&coefficient)[COUNT]) {
  Floats sum = floats(coefficient[COUNT - 1]);
  UNROLL for (int n = COUNT - 2; n >= 0; n--) sum = fused(sum, x, floats(coefficient[n]));
  return sum;
}

INLINE void box_muller(Words radial, Words angular, Floats& first, Floats& second) {
  const float LOG[] = {-1.999999948f, 0.9999999276f, -0.6666838657f, 0.5000270437f, -0.3991186672f,
                       0.3315598580f, -0.2995480257f, 0.2853851638f, -0.1706662610f};
  const float SIN[] = {3.141592640f, -5.167710077f, 2.550077387f, -0.5982904113f, 0.07765591224f};
  const float COS[] = {0.9999999530f, -4.934792802f, 4.058410791f, -1.331872973f, 0.2196824236f};
  // u = 2^-e (1 + f) in (0, 1], with 1 + f between sqrt(1/2) and sqrt(2)
  const Words bits = bits_of(from_signed(radial >> 1) + floats(0.5f)) + 0x004AFB0Du;
  const Floats e = from_signed((127u + 31u) - (bits >> 23));
  const Floats f = from_bits((bits & 0x007FFFFFu) + 0x3F3504F3u) - floats(1.0f);
  const Floats radius = root(fused(e, floats(1.386294361f), f * polynomial(f, LOG)));
  // The angle is pi x with |x| <= 1/2, plus a half turn that only flips the sign.
  const Floats x = from_signed(angular << 1) * floats(1.0f / 4294967296.0f);
  const Floats signed_radius = from_bits(bits_of(radius) ^ ((angular + 0x40000000u) & 0x80000000u));
  first = signed_radius * polynomial(x * x, COS);
  second = signed_radius * (x * polynomial(x * x, SIN));
}
