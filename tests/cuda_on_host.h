// Lets the CUDA source run unchanged on the host. Each thread of a block is a coroutine, and runs as far as its next
// barrier before the next one starts, which is the worst order for code that lacks one. Shared memory starts as NaN.
#include <math.h>
#include <string.h>
#include <ucontext.h>

#include <vector>

#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)

static struct { unsigned x; } threadIdx, blockIdx, blockDim;
static ucontext_t scheduler, *running;
static bool at_barrier;

static void __syncthreads() {
  at_barrier = true;
  swapcontext(running, &scheduler);
}
static float __uint_as_float(unsigned x) { return __builtin_bit_cast(float, x); }
static unsigned __float_as_uint(float x) { return __builtin_bit_cast(unsigned, x); }

KERNEL_SOURCE

Real exchange[49152 / sizeof(Real) + 1];
static void (*kernel)(Arguments);
static Arguments arguments;

extern "C" int arguments_size() { return sizeof(Arguments); }

// Returns 0, or 1 for a launch that a device would refuse, 2 for a divergent barrier, 3 for a write past shared memory.
extern "C" int emulate(void (*function)(Arguments), unsigned blocks, unsigned threads, unsigned shared_bytes, void** parameters) {
  if (!blocks || !threads || threads > MOST_THREADS || shared_bytes > 49152) return 1;
  constexpr size_t STACK = 1 << 17;
  static std::vector<char> stacks(MOST_THREADS * STACK);
  std::vector<ucontext_t> contexts(threads);
  kernel = function, arguments = *(Arguments*)parameters[0], blockDim.x = threads;
  for (blockIdx.x = blocks; blockIdx.x-- > 0;) {
    memset(exchange, 0xFF, sizeof exchange);
    for (unsigned n = 0; n < threads; n++) {
      getcontext(&contexts[n]);
      contexts[n].uc_stack = {&stacks[n * STACK], 0, STACK}, contexts[n].uc_link = &scheduler;
      makecontext(&contexts[n], [] { kernel(arguments); }, 0);
    }
    for (unsigned waiting = threads; waiting;) {
      waiting = 0;
      for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) {
        at_barrier = false, running = &contexts[threadIdx.x];
        swapcontext(&scheduler, running);
        waiting += at_barrier;
      }
      if (waiting && waiting != threads) return 2;
    }
    for (size_t n = shared_bytes; n < sizeof exchange; n++)
      if (((unsigned char*)exchange)[n] != 0xFF) return 3;
  }
  return 0;
}
