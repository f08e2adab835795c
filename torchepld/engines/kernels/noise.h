// Philox4x32-10 and Box-Muller, for scalars and vectors alike. algebra/noise.py draws the same numbers.
// The polynomials come from experiments/fit_kernel_constants.py and are good to float32 rounding.

constexpr int PHILOX_ROUNDS = 10;

// Word `which` of the key in that round. Philox raises each word by a fixed constant from round to round.
template <class Wide>
INLINE Wide round_key(Wide key, unsigned round, int which) {
  return key + round * (which ? 0xBB67AE85u : 0x9E3779B9u);
}

// Words sit in the low halves of 64-bit lanes, where one multiply gives both halves of a product.
// The high halves hold rubbish, which `multiply_low` ignores. `key(n, round, which)` is the `round_key` of hash n.
template <int COUNT, class Wide, class Key>
INLINE void philox(Wide (*word)[4], Key key) {
  UNROLL for (int round = 0; round < PHILOX_ROUNDS; round++) {
    UNROLL for (int n = 0; n < COUNT; n++) {
      Wide* c = word[n];
      const Wide p0 = multiply_low(c[0], 0xD2511F53u), p1 = multiply_low(c[2], 0xCD9E8D57u);
      c[0] = (p1 >> 32) ^ (c[1] ^ key(n, round, 0));
      c[2] = (p0 >> 32) ^ (c[3] ^ key(n, round, 1));
      c[1] = p1;
      c[3] = p0;
    }
  }
}

// The counter's last word: the step's bits beyond 32 in its top byte, the stream in the next, and the draw below. The
// other three words are the site, the member and the step's low bits.
INLINE unsigned long long draw_label(long long step, unsigned stream, unsigned draw) {
  return (unsigned)(step >> 32) << 24 | stream << 16 | draw;
}

// All COUNT take each step together, so that none waits for its own last result.
// Horner's rule, with the coefficients in rising order.
template <int COUNT, int TERMS>
INLINE void polynomial(const Floats (&x)[COUNT], const float (&coefficient)[TERMS], Floats (&sum)[COUNT]) {
  UNROLL for (int n = 0; n < COUNT; n++) sum[n] = floats(coefficient[TERMS - 1]);
  UNROLL for (int power = TERMS - 2; power >= 0; power--)
    UNROLL for (int n = 0; n < COUNT; n++) sum[n] = fused(sum[n], x[n], floats(coefficient[power]));
}

// Two normals from each pair of random words: sqrt(-2 log u) times the cosine and the sine of a uniform angle. It calls
// no library, so that it runs in vectors and is the same on every device.
template <int COUNT>
INLINE void box_muller(const Words (&radial)[COUNT], const Words (&angular)[COUNT], Floats (&normal)[COUNT][2]) {
  // In powers of f, LOG is -2 log(1 + f) / f. In powers of x^2, SIN is sin(pi x) / x and COS is cos(pi x).
  const float LOG[] = {-1.999999948f, 0.9999999276f, -0.6666838657f, 0.5000270437f, -0.3991186672f,
                       0.3315598580f, -0.2995480257f, 0.2853851638f, -0.1706662610f};
  const float SIN[] = {3.141592640f, -5.167710077f, 2.550077387f, -0.5982904113f, 0.07765591224f};
  const float COS[] = {0.9999999530f, -4.934792802f, 4.058410791f, -1.331872973f, 0.2196824236f};
  Floats e[COUNT], f[COUNT], log[COUNT], radius[COUNT], x[COUNT], square[COUNT], cosine[COUNT], sine[COUNT];
  UNROLL for (int n = 0; n < COUNT; n++) {  // u = 2^-e (1 + f) in (0, 1], with 1 + f between sqrt(1/2) and sqrt(2)
    // This float is 2^31 u. The added constant carries into the exponent where the mantissa passes sqrt(2).
    const Words bits = bits_of(from_signed(radial[n] >> 1) + floats(0.5f)) + 0x004AFB0Du;
    e[n] = from_signed((127u + 31u) - (bits >> 23));
    f[n] = from_bits((bits & 0x007FFFFFu) + 0x3F3504F3u) - floats(1.0f);
  }
  polynomial(f, LOG, log);
  UNROLL for (int n = 0; n < COUNT; n++) {  // The angle is pi x with |x| <= 1/2, plus a half turn that flips the sign.
    // -2 log u = e 2 log 2 - 2 log(1 + f)
    radius[n] = root(fused(e[n], floats(1.386294361f), f[n] * log[n]));
    x[n] = from_signed(angular[n] << 1) * floats(1.0f / 4294967296.0f);
    square[n] = x[n] * x[n];
  }
  polynomial(square, COS, cosine);
  polynomial(square, SIN, sine);
  UNROLL for (int n = 0; n < COUNT; n++) {
    // The top bit of the angle plus a quarter turn tells the half turn. It goes into the float's sign bit.
    const Floats signed_radius = from_bits(bits_of(radius[n]) ^ ((angular[n] + 0x40000000u) & 0x80000000u));
    normal[n][0] = signed_radius * cosine[n], normal[n][1] = signed_radius * (x[n] * sine[n]);
  }
}
