// Vectors as wide as the CPU has, in GCC and Clang vector extensions. Freestanding: it needs no library.

#define INLINE static inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 32")
#define LOOP _Pragma("GCC unroll 1")
#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX2__)
#define BYTES 32
#else
#define BYTES 16
#endif
#if defined(__AVX512F__) || defined(__aarch64__)
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

// All these are BYTES long, and those called Half are half as long. Random bits come as Words of 32 bits or Wides of
// 64. A cast between two of them keeps the bits.
typedef double Doubles __attribute__((vector_size(BYTES)));
typedef float Floats __attribute__((vector_size(BYTES)));
typedef float HalfFloats __attribute__((vector_size(BYTES / 2)));
typedef int Ints __attribute__((vector_size(BYTES)));
typedef int HalfInts __attribute__((vector_size(BYTES / 2)));
typedef long long Longs __attribute__((vector_size(BYTES)));
typedef unsigned Words __attribute__((vector_size(BYTES)));
typedef unsigned HalfWords __attribute__((vector_size(BYTES / 2)));
typedef unsigned long long Wides __attribute__((vector_size(BYTES)));
typedef Real Vector __attribute__((vector_size(BYTES)));
typedef decltype(Vector() < Vector()) Lanes;  // integers as wide as Real
constexpr int LANES = BYTES / sizeof(Real);

// x in every lane. Subtracting a vector of zeros does that, and unlike adding one it keeps the sign of -0.
INLINE Vector spread(Real x) { return x - Vector(); }
INLINE Vector constant(double x) { return spread(x); }
INLINE Floats floats(float x) { return x - Floats(); }
INLINE Floats from_signed(Words x) { return __builtin_convertvector((Ints)x, Floats); }
INLINE Floats from_bits(Words x) { return (Floats)x; }
INLINE Words bits_of(Floats x) { return (Words)x; }

INLINE double lane_fused(double a, double b, double c) { return __builtin_fma(a, b, c); }
INLINE float lane_fused(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
INLINE double lane_root(double x) { return __builtin_sqrt(x); }
INLINE float lane_root(float x) { return __builtin_sqrtf(x); }

// a b + c with one rounding, where the processor has the instruction.
template <class V>
INLINE V fused(V a, V b, V c) {
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA) || defined(__FP_FAST_FMA)
  UNROLL for (unsigned n = 0; n < sizeof a / sizeof a[0]; n++) c[n] = lane_fused(a[n], b[n], c[n]);
  return c;
#else
  return a * b + c;
#endif
}

// The square root.
template <class V>
INLINE V root(V x) {
  UNROLL for (unsigned n = 0; n < sizeof x / sizeof x[0]; n++) x[n] = lane_root(x[n]);
  return x;
}

// Clang finds the instructions in the plain forms; GCC has to be told. In the 512-bit forms, the mask -1 takes all
// lanes and the 4 keeps the current rounding mode. `multiply_low` is each lane's low word times `by`, in 64 bits.
#if defined(__x86_64__) && !defined(__clang__) && BYTES == 64
INLINE Doubles fused(Doubles a, Doubles b, Doubles c) { return __builtin_ia32_vfmaddpd512_mask(a, b, c, -1, 4); }
INLINE Floats fused(Floats a, Floats b, Floats c) { return __builtin_ia32_vfmaddps512_mask(a, b, c, -1, 4); }
INLINE Doubles root(Doubles x) { return __builtin_ia32_sqrtpd512_mask(x, x, -1, 4); }
INLINE Floats root(Floats x) { return __builtin_ia32_sqrtps512_mask(x, x, -1, 4); }
INLINE Wides multiply_low(Wides x, unsigned by) {
  return (Wides)__builtin_ia32_pmuludq512_mask((Ints)x, (Ints)(Wides() + by), Longs(), -1);
}
#elif defined(__FMA__) && !defined(__clang__) && BYTES == 32
INLINE Doubles fused(Doubles a, Doubles b, Doubles c) { return __builtin_ia32_vfmaddpd256(a, b, c); }
INLINE Floats fused(Floats a, Floats b, Floats c) { return __builtin_ia32_vfmaddps256(a, b, c); }
INLINE Doubles root(Doubles x) { return __builtin_ia32_sqrtpd256(x); }
INLINE Floats root(Floats x) { return __builtin_ia32_sqrtps256(x); }
INLINE Wides multiply_low(Wides x, unsigned by) { return (Wides)__builtin_ia32_pmuludq256((Ints)x, (Ints)(Wides() + by)); }
#else
INLINE Wides multiply_low(Wides x, unsigned by) { return (x & 0xFFFFFFFFu) * by; }
#endif

// c - a b. GCC would work out -a once for all its products, and spend a register on it.
template <class V>
INLINE V fused_minus(V a, V b, V c) { return fused(-a, b, c); }
#if defined(__x86_64__) && !defined(__clang__) && __GNUC__ >= 9 && BYTES == 64
INLINE Doubles fused_minus(Doubles a, Doubles b, Doubles c) { return __builtin_ia32_vfnmaddpd512_mask(a, b, c, -1, 4); }
INLINE Floats fused_minus(Floats a, Floats b, Floats c) { return __builtin_ia32_vfnmaddps512_mask(a, b, c, -1, 4); }
#elif defined(__FMA__) && !defined(__clang__) && __GNUC__ >= 9 && BYTES == 32
INLINE Doubles fused_minus(Doubles a, Doubles b, Doubles c) { return __builtin_ia32_vfnmaddpd256(a, b, c); }
INLINE Floats fused_minus(Floats a, Floats b, Floats c) { return __builtin_ia32_vfnmaddps256(a, b, c); }
#endif

// Whether a comparison holds in some lane.
INLINE bool any_lane(Lanes mask) {
#if defined(__x86_64__) && !defined(__clang__) && BYTES == 64
  return __builtin_ia32_ptestmd512((Ints)mask, (Ints)mask, -1);
#elif defined(__x86_64__) && BYTES == 32
  return __builtin_ia32_movmskps256((Floats)mask);
#else
  bool found = false;
  UNROLL for (int n = 0; n < LANES; n++) found |= mask[n] != 0;
  return found;
#endif
}

// Each word in a 64-bit lane of its own.
INLINE Wides lengthen(HalfWords x) {
#if defined(__x86_64__) && !defined(__clang__) && BYTES == 32
  return (Wides)__builtin_ia32_pmovzxdq256((HalfInts)x);
#else
  return __builtin_convertvector(x, Wides);
#endif
}

// The low words of two vectors in one, alternating.
INLINE Words weave(Wides even, Wides odd) {
#if defined(__x86_64__) && !defined(__clang__) && BYTES == 32
  return (Words)__builtin_ia32_pblendd256((Ints)even, (Ints)(odd << 32), 0xAA);
#else
  return (Words)((even & 0xFFFFFFFFu) | odd << 32);
#endif
}

// `pack` does the same in whichever order is cheapest, and `widen` takes out what came from its first or second.
#if defined(__x86_64__) && !defined(__clang__) && BYTES == 64
INLINE Words pack(Wides a, Wides b) {
  return __builtin_shuffle((Words)a, (Words)b, Words{0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30});
}
INLINE Doubles widen(Floats both, bool second) {
  const union { Floats whole; HalfFloats half[2]; } parts = {both};
  return __builtin_ia32_cvtps2pd512_mask(parts.half[second], Doubles(), -1, 4);
}
#elif defined(__x86_64__) && !defined(__clang__) && BYTES == 32
INLINE Words pack(Wides a, Wides b) {
  return (Words)__builtin_ia32_permdi256((Longs)__builtin_ia32_shufps256((Floats)a, (Floats)b, 0x88), 0xD8);
}
INLINE Doubles widen(Floats both, bool second) {
  return __builtin_ia32_cvtps2pd256(second ? __builtin_ia32_vextractf128_ps256(both, 1) : __builtin_ia32_ps_ps256(both));
}
#else
INLINE Words pack(Wides a, Wides b) { return weave(a, b); }
INLINE Doubles widen(Floats both, bool second) {
  return __builtin_convertvector((HalfFloats)__builtin_convertvector((Wides)both >> 32 * second, HalfWords), Doubles);
}
#endif

// Lane n of the result is lane index[n] of a followed by b.
INLINE Vector pick(Vector a, Vector b, Lanes index) {
#ifdef __clang__
  const Vector both[2] = {a, b};
  UNROLL for (int n = 0; n < LANES; n++) a[n] = ((const Real*)both)[index[n]];
  return a;
#else
  return __builtin_shuffle(a, b, index);
#endif
}

// A run at T = 0 decays into denormals, which are many times slower. They are flushed while this lives.
struct FlushDenormals {
#if defined(__x86_64__)
  const unsigned saved = __builtin_ia32_stmxcsr();
  // The bits for flush-to-zero and denormals-are-zero.
  FlushDenormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
  ~FlushDenormals() { __builtin_ia32_ldmxcsr(saved); }
#elif defined(__aarch64__)
  unsigned long saved;
  FlushDenormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved));
    // Bit 24 is flush-to-zero.
    asm volatile("msr fpcr, %0" : : "r"(saved | 1ul << 24));
  }
  ~FlushDenormals() { asm volatile("msr fpcr, %0" : : "r"(saved)); }
#endif
};
