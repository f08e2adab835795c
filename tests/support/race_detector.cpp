// Finds data races in the emulated CUDA kernels, including those whose stores leave a value as it was.
//
// The kernels are compiled with -fsanitize=thread, which makes the compiler call a hook before each load and store.
// This file supplies those hooks in place of ThreadSanitizer's own library, since it knows CUDA's rules of order:
// two threads may touch one word, one of them writing, only if a barrier that both share lies in between.
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#include <unordered_map>
#include <vector>

namespace {

// A thread at some moment. `block_epoch` counts the __syncthreads that its block has passed, and `grid_epoch` the
// barriers of the whole grid.
struct Access {
  int block, thread, block_epoch, grid_epoch;
};

struct History {  // of one word of four bytes
  bool written = false;
  Access last_write;
  std::vector<Access> reads;  // since that write
};

struct Range {
  uintptr_t first, end;
  bool holds(uintptr_t address) const { return first <= address && address < end; }
};

std::unordered_map<uintptr_t, History> words;
Range stacks;        // each belongs to one thread, so nothing in them can race
Range block_memory;  // stands for shared memory
Range arrivals;      // the counter of the grid's barrier, which blocks poll on purpose
Access now;
bool in_kernel, raced;

// Whether the earlier access is sure to come before the present one: in the same thread, or beyond a common barrier.
bool is_ordered(const Access& earlier) {
  if (earlier.block != now.block) return earlier.grid_epoch < now.grid_epoch;
  return earlier.thread == now.thread || earlier.block_epoch < now.block_epoch;
}

void require_order(const Access& earlier, uintptr_t address) {
  if (raced || is_ordered(earlier)) return;
  raced = true;
  fprintf(stderr, "A data race in %s memory: block %d thread %d, then block %d thread %d, after %d barriers\n",
          block_memory.holds(address) ? "shared" : "global", earlier.block, earlier.thread, now.block, now.thread,
          now.block_epoch);
}

// Keeps few reads, but enough to catch every later write that races with any of them.
void note_read(History& history) {
  // This read replaces one of its block that is sure to come before it: what follows this one follows that one too.
  for (Access& read : history.reads) {
    if (read.block == now.block && is_ordered(read)) {
      read = now;
      return;
    }
  }
  // If threads 1, 2 and 3 read between two barriers, a write there by any thread races with 1 or with 2. So two do.
  int of_this_block = 0;
  for (const Access& read : history.reads) of_this_block += read.block == now.block;
  if (of_this_block < 2) history.reads.push_back(now);
}

void touch(const void* pointer, size_t bytes, bool writes) {
  const uintptr_t address = uintptr_t(pointer);
  if (!in_kernel || stacks.holds(address) || arrivals.holds(address)) return;
  // The blocks take turns in one array that stands for their shared memory, so each gets addresses of its own here.
  // Real addresses have 48 bits, and the upper bits stay 0 for global memory.
  const uintptr_t owner = block_memory.holds(address) ? uintptr_t(now.block + 1) << 48 : 0;
  for (uintptr_t word = address / 4; word < (address + bytes + 3) / 4; word++) {
    History& history = words[owner | word];
    if (history.written) require_order(history.last_write, address);
    if (writes) {
      for (const Access& read : history.reads) require_order(read, address);
      history.written = true;
      history.last_write = now;
      history.reads.clear();
    } else {
      note_read(history);
    }
  }
}

Range range_of(const void* first, size_t bytes) { return {uintptr_t(first), uintptr_t(first) + bytes}; }

}  // namespace

extern "C" {

// What cuda_on_host.h tells the detector.
void begin_launch(void* threads, size_t thread_bytes, void* shared, size_t shared_bytes, void* barrier_count) {
  words.clear();
  raced = false;
  stacks = range_of(threads, thread_bytes);
  block_memory = range_of(shared, shared_bytes);
  arrivals = range_of(barrier_count, sizeof(uint64_t));
}
void enter_thread(int block, int thread, int block_epoch, int grid_epoch) {
  now = {block, thread, block_epoch, grid_epoch};
  in_kernel = true;
}
void leave_thread() { in_kernel = false; }
int has_raced() { return raced; }

// What the compiler calls.
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
void __tsan_read_range(void* pointer, size_t bytes) { touch(pointer, bytes, false); }
void __tsan_write_range(void* pointer, size_t bytes) { touch(pointer, bytes, true); }
#define HOOKS(BYTES)                                                      \
  void __tsan_read##BYTES(void* pointer) { touch(pointer, BYTES, false); } \
  void __tsan_write##BYTES(void* pointer) { touch(pointer, BYTES, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
}
