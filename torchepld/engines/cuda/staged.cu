// Everything stays in global memory, and the whole grid waits between stages. Waiting needs all blocks to be running at
// once, so a launch of several stages must be cooperative. A launch of one stage never waits, and may be an ordinary one.

// One site, for the length of one task. cell.h describes the accessors.
struct StagedCell : Thread {
  Real *own, *scratch;
  int reads, writes;  // where the two buffers begin

  using Thread::Thread;
  MEMBER Real row(int i) const { return own[i * TILE]; }
  MEMBER void set_row(int i, Real value) { own[i * TILE] = value; }
  MEMBER Real work(int i) const { return scratch[i * TILE]; }
  MEMBER void set_work(int i, Real value) { scratch[i * TILE] = value; }
  MEMBER Real* shared(int of_cell, int buffer) const {
    return a.shared + tiled<BUFFERS * SHARED>(member * a.cells + of_cell) + buffer * TILE;
  }
  MEMBER Real near(int number, int j) const {
    const int other = neighbour(number);
    return other < 0 ? Real(0) : shared(other, reads)[j * TILE];
  }
  MEMBER void share(int j, Real value) { shared(cell, writes)[j * TILE] = value; }

  template <int SITE>
  // Finds the site's row and work. It is called anew for each pass; see `forget`.
  MEMBER void locate() {
    constexpr int FIRST_ROW = first_row(SITE), FIRST_WORK = ROW + first_work(SITE);
    forget(member), forget(cell);
    Real* entries = a.rows + tiled<ROW + WORK + SPARE>(unit());
    own = entries + FIRST_ROW * TILE, scratch = entries + FIRST_WORK * TILE;
  }
};

// The count only grows, and each barrier ends at the next multiple of the number of blocks, so it needs no reset.
// The first fence publishes what this block wrote, and the second keeps it from reading stale copies afterwards.
INLINE void wait_for_grid(unsigned long long* arrivals) {
  __syncthreads();
  // One thread reports for its block and waits for the other blocks. The rest of the block waits for that thread.
  if (threadIdx.x == 0) {
    __threadfence();
    const unsigned long long everyone = (atomicAdd(arrivals, 1ULL) / gridDim.x + 1) * gridDim.x;
    while (*(volatile unsigned long long*)arrivals < everyone) doze();
    __threadfence();
  }
  __syncthreads();
}

// One task of a thread. `with_constant` calls it with the sublattice as a constant.
struct ShowOrAdvanceSite {
  StagedCell& me;
  bool only_show;  // a state that the host has loaded is first shown to the neighbours
  int stage;

  template <int SITE>
  MEMBER void operator()(Constant<SITE>) const {
    if (!only_show) return take_stage<SITE>(me, stage);
    me.locate<SITE>();
    update<SHOW_STATE, SITE, Real>(me);
  }
};

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 1) staged(const Arguments a) {
  // A task is one sublattice of a block's worth of units. A block takes the same tasks in every stage.
  const unsigned cells = a.cells, units = a.units, chunks = (units + blockDim.x - 1) / blockDim.x;
  // Showing the state counts as one more stage, before the first.
  const int stage_count = a.stage_count, first = a.first, begin = a.first - a.show;
  LOOP for (int stage = begin; stage < a.last; stage++) {
    if (stage > begin) wait_for_grid(a.arrivals);
    const int number = stage < first ? 0 : stage % stage_count;
    LOOP for (unsigned task = blockIdx.x; task < chunks * SITES; task += gridDim.x) {
      const unsigned unit = task % chunks * blockDim.x + threadIdx.x;
      if (unit >= units) continue;
      StagedCell me(a, unit / cells, unit % cells, task / chunks);
      me.n = stage / stage_count;
      me.reads = a.stages[number].reads * SHARED;
      me.writes = stage < first ? 0 : a.stages[number].writes * SHARED;
      with_constant<SITES>(me.site, ShowOrAdvanceSite{me, stage < first, number});
    }
  }
}
