// Lets the CUDA source run unchanged on the host. Each thread is a coroutine, and runs as far as its next barrier before
// the next one starts. Each block likewise runs until it ends or dozes. That is the worst order for code that lacks a
// barrier, and it can be reversed. Shared memory starts as NaN. race_detector.cpp watches every load and store.
#include <stddef.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define fma __builtin_fma
#define fmaf __builtin_fmaf
#define sqrt __builtin_sqrt
#define sqrtf __builtin_sqrtf

extern "C" {  // race_detector.cpp
void begin_launch(void* threads, size_t thread_bytes, void* shared, size_t shared_bytes, void* barrier_count);
void enter_thread(int block, int thread, int block_epoch, int grid_epoch);
void leave_thread();
int has_raced();
}

enum class Status { READY, AT_BARRIER, ENDED };
struct Coroutine {
  ucontext_t context;
  Status status;
  int block_epoch, grid_epoch;  // the barriers that it has passed; the grid's are counted by thread 0
  char stack[1 << 18];
};

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;
static ucontext_t scheduler;
static Coroutine* running;
static long arrived;  // counts the atomics, which are all that can end a wait

static void suspend(Status status) {
  running->status = status;
  swapcontext(&running->context, &scheduler);
}
static void __syncthreads() { suspend(Status::AT_BARRIER); }
static void __nanosleep(unsigned) { suspend(Status::READY); }
static void __threadfence() {}
// The kernels' only atomic is a block's arrival at the grid's barrier.
__attribute__((no_sanitize("thread"))) static unsigned long long atomicAdd(unsigned long long* sum, unsigned long long more) {
  arrived++;
  running->grid_epoch++;
  return (*sum += more) - more;
}
static float __uint_as_float(unsigned x) { return __builtin_bit_cast(float, x); }
static unsigned __float_as_uint(float x) { return __builtin_bit_cast(unsigned, x); }

KERNEL_SOURCE

enum Outcome { DONE, REFUSED, DIVERGENT_BARRIER, WROTE_PAST_SHARED_MEMORY, DEADLOCK, DOZING, DATA_RACE };
constexpr unsigned MAX_SHARED_BYTES = 49152;
Real exchange[MAX_SHARED_BYTES / sizeof(Real) + 1];
static void (*kernel)(Arguments);
static Arguments arguments;
static bool backwards;

static unsigned with_standard_columns_first(unsigned n, unsigned count) { return backwards ? count - 1 - n : n; }

static void start_block(Coroutine* threads) {
  memset(exchange, 0xFF, sizeof exchange);
  for (Coroutine* each = threads; each < threads + blockDim.x; each++) {
    getcontext(&each->context);
    each->context.uc_stack.ss_sp = each->stack, each->context.uc_stack.ss_size = sizeof each->stack;
    each->context.uc_link = &scheduler, each->status = Status::READY;
    each->block_epoch = each->grid_epoch = 0;
    makecontext(&each->context, [] { kernel(arguments), running->status = Status::ENDED; }, 0);
  }
}

static Outcome run_block(Coroutine* threads, unsigned shared_bytes) {
  for (;;) {
    unsigned count[3] = {};
    for (unsigned n = 0; n < blockDim.x; n++) {
      threadIdx.x = with_standard_columns_first(n, blockDim.x), running = threads + threadIdx.x;
      if (running->status == Status::READY) {
        enter_thread(blockIdx.x, threadIdx.x, running->block_epoch, threads[0].grid_epoch);
        swapcontext(&scheduler, &running->context);
        leave_thread();
      }
      count[int(running->status)]++;
    }
    if (count[int(Status::READY)]) return DOZING;
    if (count[int(Status::ENDED)] == blockDim.x) break;
    if (count[int(Status::ENDED)]) return DIVERGENT_BARRIER;
    for (unsigned n = 0; n < blockDim.x; n++) threads[n].status = Status::READY, threads[n].block_epoch++;
  }
  for (size_t n = shared_bytes; n < sizeof exchange; n++)
    if (((unsigned char*)exchange)[n] != 0xFF) return WROTE_PAST_SHARED_MEMORY;
  return DONE;
}

// Without cooperation a block may have to end before the next one starts, so one that waits for another never ends.
static Outcome run_in_turn(Coroutine* threads, unsigned shared_bytes) {
  for (unsigned n = 0; n < gridDim.x; n++) {
    blockIdx.x = with_standard_columns_first(n, gridDim.x);
    start_block(threads);
    if (Outcome outcome = run_block(threads, shared_bytes)) return outcome == DOZING ? DEADLOCK : outcome;
  }
  return DONE;
}

static Outcome run_together(Coroutine* threads) {
  for (unsigned n = 0; n < gridDim.x; n++) start_block(threads + n * blockDim.x);
  for (;;) {
    const long before = arrived;
    bool dozing = false;
    for (unsigned n = 0; n < gridDim.x; n++) {
      blockIdx.x = with_standard_columns_first(n, gridDim.x);
      const Outcome outcome = run_block(threads + blockIdx.x * blockDim.x, sizeof exchange);
      if (outcome != DONE && outcome != DOZING) return outcome;
      dozing |= outcome == DOZING;
    }
    if (!dozing) return DONE;
    if (arrived == before) return DEADLOCK;
  }
}

extern "C" int arguments_size() { return sizeof(Arguments); }

extern "C" int emulate(void (*function)(Arguments), unsigned blocks, unsigned threads, unsigned shared_bytes,
                       void** parameters, int cooperative, int reverse) {
  if (!blocks || !threads || threads > MAX_THREADS || shared_bytes > (cooperative ? 0 : MAX_SHARED_BYTES)) return REFUSED;
  kernel = function, arguments = *(Arguments*)parameters[0];
  gridDim.x = blocks, blockDim.x = threads, backwards = reverse;
  const size_t bytes = sizeof(Coroutine) * threads * (cooperative ? blocks : 1);
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (memory == MAP_FAILED) return REFUSED;
  begin_launch(memory, bytes, exchange, sizeof exchange, arguments.arrivals);
  const Outcome outcome = cooperative ? run_together((Coroutine*)memory) : run_in_turn((Coroutine*)memory, shared_bytes);
  munmap(memory, bytes);
  return outcome == DONE && has_raced() ? DATA_RACE : outcome;
}
