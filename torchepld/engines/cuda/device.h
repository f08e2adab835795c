// One thread works on one site, so the site code's number type is a plain scalar.
// This file gives the names of cpu/simd.h their scalar meaning, so that the same site code and noise compile for both.

#define INLINE static __device__ __forceinline__
#define MEMBER __device__ __forceinline__
#define OUTLINE INLINE
#define UNROLL _Pragma("unroll")
#define LOOP _Pragma("unroll 1")

typedef float Floats;
typedef unsigned Words;

INLINE Real constant(double x) { return Real(x); }
INLINE bool any_lane(bool mask) { return mask; }
INLINE float floats(float x) { return x; }
INLINE float from_signed(unsigned x) { return float(int(x)); }
INLINE float from_bits(unsigned x) { return __uint_as_float(x); }
INLINE unsigned bits_of(float x) { return __float_as_uint(x); }
INLINE double fused(double a, double b, double c) { return fma(a, b, c); }
INLINE float fused(float a, float b, float c) { return fmaf(a, b, c); }
INLINE Real fused_minus(Real a, Real b, Real c) { return fused(-a, b, c); }
INLINE double root(double x) { return sqrt(x); }
INLINE float root(float x) { return sqrtf(x); }
INLINE unsigned long long multiply_low(unsigned long long x, unsigned by) {
  return (unsigned long long)(unsigned)x * by;
}

// Hides a number's origin from the compiler, which would otherwise work out every address that follows from it ahead of
// the loop over steps, and keep them all in registers.
INLINE void forget(int& number) { asm volatile("" : "+r"(number)); }

// A pause of some 20 ns for a thread that polls memory, so that it leaves the bandwidth to the others.
INLINE void doze() {
#if !defined(__CUDA_ARCH__) || __CUDA_ARCH__ >= 700  // older devices cannot sleep
  __nanosleep(20);
#endif
}
