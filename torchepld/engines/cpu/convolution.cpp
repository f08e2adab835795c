// A convolution of (3, X, Y, Z, SITES) real numbers on the grid (PX, PY, PZ), which pads open directions with zeros.
// The transforms along x and y work on vectors of consecutive numbers. That along z takes LANES lines side by side,
// multiplies them by their matrices and transforms back at once, so that a plane is fetched only once.
//
// A *line* runs along z, and a *plane* has one kx. A *channel* is one component of one sublattice. convolution.py calls
// `forth`, `across` and `back` in turn. Within each, threads take separate ranges and never wait for one another.

struct Complex {
  Vector re, im;
};

// RUN is the consecutive numbers of one component in a line, and VECTORS the vectors that hold them. HALF is the planes
// that a real transform along x keeps.
constexpr int CHANNELS = 3 * SITES, RUN = Z * SITES, VECTORS = (RUN + LANES - 1) / LANES;
constexpr int COLUMNS = 3 * Y * VECTORS, HALF = PX / 2 + 1, LINES = HALF * PY;
constexpr int TRIANGLE = CHANNELS * (CHANNELS + 1) / 2, ENTRIES = IS_REAL ? TRIANGLE : 2 * TRIANGLE;
constexpr long long PLANE = 3LL * PY * VECTORS + 1;  // the 1 keeps planes off each other's cache sets

struct Arguments {  // convolution.py has the same fields
  Complex* spectrum;     // (HALF, PLANE), a plane being (3, PY, VECTORS)
  const Vector* matrices;  // (LINES / LANES, PZ, ENTRIES): the upper triangle, then its imaginary part
  const Real* turns;     // (PX + PY + PZ, 2): exp(-2 pi i n / length)
};

INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex swapped(Complex a) { return {a.im, a.re}; }  // before and after a transform, it makes the inverse

// a times a twiddle factor, which is given as (cosine, sine).
INLINE Complex turned(Complex a, const Real* turn) {
  const Vector cosine = turn[0] - Vector(), sine = turn[1] - Vector();
  return {fused(a.re, cosine, -(a.im * sine)), fused(a.re, sine, a.im * cosine)};
}

// 4 if that divides the length, and otherwise its smallest prime factor.
constexpr int radix_of(int length) {
  int radix = 2;
  while (length % radix) radix++;
  return length % 4 ? radix : 4;
}

// The discrete Fourier transform of RADIX numbers, stored APART from each other. `turns` has TOTAL entries.
template <int RADIX, int APART, int TOTAL>
INLINE void butterfly(const Complex* in, Complex* out, const Real* turns) {
  if constexpr (RADIX == 2) {
    out[0] = in[0] + in[1], out[APART] = in[0] - in[1];
  } else if constexpr (RADIX == 4) {
    const Complex even = in[0] + in[2], odd = in[1] + in[3], first = in[0] - in[2], second = in[1] - in[3];
    // -i times `second`
    const Complex quarter = {second.im, -second.re};
    out[0] = even + odd, out[APART] = first + quarter, out[2 * APART] = even - odd, out[3 * APART] = first - quarter;
  } else {
    for (int k = 0; k < RADIX; k++) {
      Complex sum = in[0];
      for (int n = 1; n < RADIX; n++) sum = sum + turned(in[n], turns + 2 * (n * k % RADIX) * (TOTAL / RADIX));
      out[k * APART] = sum;
    }
  }
}

// Cooley and Tukey's transform of every STRIDE-th number.
template <int LENGTH, int STRIDE = 1>
INLINE void transform(const Complex* __restrict in, Complex* __restrict out, const Real* turns) {
  if constexpr (LENGTH == 1) {
    out[0] = in[0];
  } else {
    constexpr int RADIX = radix_of(LENGTH), PART = LENGTH / RADIX;
    Complex terms[RADIX];
    if constexpr (PART == 1) {
      UNROLL for (int n = 0; n < RADIX; n++) terms[n] = in[n * STRIDE];
      butterfly<RADIX, 1, LENGTH * STRIDE>(terms, out, turns);
    } else {
      // Decimation in time: transform RADIX interleaved parts, and then combine them.
      for (int n = 0; n < RADIX; n++) transform<PART, STRIDE * RADIX>(in + n * STRIDE, out + n * PART, turns);
      for (int k = 0; k < PART; k++) {
        terms[0] = out[k];
        UNROLL for (int n = 1; n < RADIX; n++) terms[n] = turned(out[n * PART + k], turns + 2 * n * k * STRIDE);
        butterfly<RADIX, PART, LENGTH * STRIDE>(terms, out + k, turns);
      }
    }
  }
}

// One copy of the code for each length.
template <int LENGTH>
OUTLINE void fft(const Complex* in, Complex* out, const Real* turns) {
  transform<LENGTH>(in, out, turns);
}

// One vector along x: where it starts among the real numbers, how many lanes it fills, and its place in a plane.
struct Column {
  long long start, place;
  int filled;
  Column(int number, long long component_stride) {
    number = number < COLUMNS ? number : COLUMNS - 1;  // an odd one out is its own partner
    const int component = number / (Y * VECTORS), y = number / VECTORS % Y, vector = number % VECTORS;
    start = component * component_stride + (long long)y * RUN + vector * LANES;
    place = ((long long)component * PY + y) * VECTORS + vector;
    filled = RUN % LANES && vector == VECTORS - 1 ? RUN % LANES : LANES;
  }
  Vector load(const Real* values, long long x) const {
    Vector found = {};
    if (filled == LANES) __builtin_memcpy(&found, values + start + x * Y * RUN, sizeof found);
    else __builtin_memcpy(&found, values + start + x * Y * RUN, RUN % LANES * sizeof(Real));
    return found;
  }
  void store(Real* values, long long x, Vector value) const {
    if (filled == LANES) __builtin_memcpy(values + start + x * Y * RUN, &value, sizeof value);
    else __builtin_memcpy(values + start + x * Y * RUN, &value, RUN % LANES * sizeof(Real));
  }
};

// Transforms a plane along y in place. The padding is taken as zero on the way there, and dropped on the way back.
template <bool BACK>
INLINE void along_y(const Arguments& a, Complex* plane, Complex* in) {
  Complex* out = in + PY;
  for (int component = 0; PY > 1 && component < 3; component++)
    for (int vector = 0; vector < VECTORS; vector++) {
      Complex* line = plane + (long long)component * PY * VECTORS + vector;
      for (int y = 0; y < PY; y++) in[y] = BACK ? swapped(line[y * VECTORS]) : y < Y ? line[y * VECTORS] : Complex{};
      fft<PY>(in, out, a.turns + 2 * PX);
      for (int y = 0; y < (BACK ? Y : PY); y++) line[y * VECTORS] = BACK ? swapped(out[y]) : out[y];
    }
}

// Between LANES lines of the spectrum, from `first` on, and (CHANNELS, PZ) vectors that have one line in each lane.
template <bool BACK>
INLINE void side_by_side(const Arguments& a, int first, Complex* lines) {
  for (int lane = 0; lane < LANES && first + lane < LINES; lane++)
    for (int component = 0; component < 3; component++) {
      const int x = (first + lane) / PY, y = (first + lane) % PY;
      Real* line = (Real*)(a.spectrum + x * PLANE + ((long long)component * PY + y) * VECTORS);
      Real* own = (Real*)(lines + component * SITES * PZ) + lane;
      UNROLL for (int n = 0; n < RUN; n++) {
        Real *there = line + n / LANES * 2 * LANES + n % LANES, *here = own + (n % SITES * PZ + n / SITES) * 2 * LANES;
        if (BACK) there[0] = here[LANES], there[LANES] = here[0];
        else here[0] = there[0], here[LANES] = there[LANES];
      }
    }
}

// The matrix is Hermitian. The products are stored swapped, for the inverse transform.
INLINE void multiply(const Vector* matrix, const Complex* in, Complex* out) {
  Complex sums[CHANNELS] = {};
  for (int row = 0; row < CHANNELS; row++)
    for (int column = row; column < CHANNELS; column++, matrix++) {
      auto add = [&](Complex& sum, Complex value, Vector imag) __attribute__((always_inline)) {
        sum = {fused(*matrix, value.re, sum.re), fused(*matrix, value.im, sum.im)};
        if (!IS_REAL) sum = {fused(-imag, value.im, sum.re), fused(imag, value.re, sum.im)};
      };
      const Vector imag = IS_REAL ? Vector() : matrix[TRIANGLE];
      add(sums[row], in[column * PZ], imag);
      if (column > row) add(sums[column], in[row * PZ], -imag);
    }
  for (int row = 0; row < CHANNELS; row++) out[row * PZ] = swapped(sums[row]);
}

// LANES lines from `first` on: transform, multiply by the matrices, and transform back. `lines` is scratch.
INLINE void along_z(const Arguments& a, int first, Complex* lines) {
  Complex* waves = lines + CHANNELS * PZ;
  const Real* turns = a.turns + 2 * (PX + PY);
  const Vector* matrices = a.matrices + (long long)(first / LANES) * PZ * ENTRIES;
  for (int channel = 0; channel < CHANNELS; channel++)
    // Zeros for the padding, and for the lanes that the last lines leave empty.
    for (int z = first + LANES > LINES ? 0 : Z; z < PZ; z++) lines[channel * PZ + z] = Complex{};
  side_by_side<false>(a, first, lines);
  for (int channel = 0; channel < CHANNELS; channel++) fft<PZ>(lines + channel * PZ, waves + channel * PZ, turns);
  for (int z = 0; z < PZ; z++) multiply(matrices + z * ENTRIES, waves + z, waves + z);
  for (int channel = 0; channel < CHANNELS; channel++) fft<PZ>(waves + channel * PZ, lines + channel * PZ, turns);
  side_by_side<true>(a, first, lines);
}

extern "C" {

int lanes() { return LANES; }

// Pairs [first, last) of columns. Two real columns are transformed as one complex one, and come out doubled.
void forth(const Arguments* a, long long first, long long last, Complex* in, Real* values, long long stride) {
  Complex* out = in + PX;
  for (int pair = first; pair < last; pair++) {
    const Column one(2 * pair, stride), other(2 * pair + 1, stride);
    for (int x = 0; x < PX; x++) in[x] = x < X ? Complex{one.load(values, x), other.load(values, x)} : Complex{};
    fft<PX>(in, out, a->turns);
    for (int k = 0; k < HALF; k++) {
      // For Z = U + i V with real u and v,  2 U(k) = Z(k) + Z*(-k)  and  2 V(k) = (Z(k) - Z*(-k)) / i.
      const Complex ahead = out[k], mirror = out[k ? PX - k : 0];
      a->spectrum[k * PLANE + one.place] = {ahead.re + mirror.re, ahead.im - mirror.im};
      a->spectrum[k * PLANE + other.place] = {ahead.im + mirror.im, mirror.re - ahead.re};
    }
  }
}

// Groups [first, last) of `planes` planes, whose lines fill whole vectors.
void across(const Arguments* a, long long first, long long last, Complex* work, long long planes) {
  for (int group = first; group < last; group++) {
    const int begin = group * planes, end = begin + planes < HALF ? begin + planes : HALF;
    for (int x = begin; x < end; x++) along_y<false>(*a, a->spectrum + x * PLANE, work);
    for (int line = begin * PY; line < end * PY; line += LANES) along_z(*a, line, work);
    for (int x = begin; x < end; x++) along_y<true>(*a, a->spectrum + x * PLANE, work);
  }
}

// The reverse of `forth`, times `factor`.
void back(const Arguments* a, long long first, long long last, Complex* in, Real* values, long long stride, double factor) {
  Complex* out = in + PX;
  for (int pair = first; pair < last; pair++) {
    const Column one(2 * pair, stride), other(2 * pair + 1, stride);
    for (int k = 0; k < HALF; k++) {
      const Complex u = a->spectrum[k * PLANE + one.place], v = a->spectrum[k * PLANE + other.place];
      // Z(-k) = U*(k) + i V*(k) and Z(k) = U(k) + i V(k), both stored swapped for the inverse transform.
      in[k ? PX - k : 0] = {v.re - u.im, u.re + v.im};
      in[k] = {u.im + v.re, u.re - v.im};
    }
    fft<PX>(in, out, a->turns);
    for (int x = 0; x < X; x++) {
      other.store(values, x, out[x].re * constant(factor));
      one.store(values, x, out[x].im * constant(factor));
    }
  }
}
}
