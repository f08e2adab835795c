// Whole members stay in one block's registers and shared memory for all the steps of a launch.
// Members do not interact, so no block waits for another. A block's threads wait for each other before every stage.
// A launch takes whole steps: it loads the rows from global memory, advances them, and stores them again.

// (the block's units, PITCH). The pitch is odd, so that neighbouring threads use different banks.
extern __shared__ Real exchange[];
constexpr int PITCH = BUFFERS * SHARED | 1;

// The rest of a row holds the noise filters. They are many and used once a step, so they stay in global memory.
constexpr int HELD = SITE_ROW < PARAMS ? SITE_ROW : PARAMS;

// The site of one thread. cell.h describes the accessors. Their indices are constants, so the arrays become registers.
struct ResidentCell : Thread {
  Real own[HELD], scratch[SITE_WORK + 1];
  Real* stored;
  int origin;         // the place in the block of this member's cell 0
  int reads, writes;  // where the two buffers begin

  using Thread::Thread;
  MEMBER Real row(int i) const { return i < HELD ? own[i] : stored[i * TILE]; }
  MEMBER void set_row(int i, Real value) {
    if (i < HELD) own[i] = value;
    else stored[i * TILE] = value;
  }
  MEMBER Real work(int i) const { return scratch[i]; }
  MEMBER void set_work(int i, Real value) { scratch[i] = value; }
  MEMBER Real near(int number, int j) const {
    const int other = neighbour(number);
    return other < 0 ? Real(0) : (exchange + (origin + other) * PITCH + reads)[j];
  }
  MEMBER void share(int j, Real value) { (exchange + (origin + cell) * PITCH + writes)[j] = value; }

  template <int SITE>
  // Finds the site's row in global memory. It is called anew for each pass; see `forget`.
  MEMBER void locate() {
    constexpr int FIRST = first_row(SITE);
    forget(member), forget(cell);
    stored = a.rows + tiled<ROW + SPARE>(unit()) + FIRST * TILE;
  }

  template <int SITE, bool LOAD>
  // From global memory into the registers if LOAD, and otherwise back.
  MEMBER void copy_row() {
    constexpr int SIZE = first_row(SITE + 1) - first_row(SITE);
    locate<SITE>();
    UNROLL for (int i = 0; i < (SIZE < HELD ? SIZE : HELD); i++) {
      if (LOAD) own[i] = stored[i * TILE];
      else stored[i * TILE] = own[i];
    }
  }
};

// The three things that a thread does to its site. `with_constant` calls each with the sublattice as a constant.
struct LoadSite {
  ResidentCell& me;

  template <int SITE>
  MEMBER void operator()(Constant<SITE>) const {
    me.copy_row<SITE, true>();
    update<SHOW_STATE, SITE, Real>(me);
  }
};

struct AdvanceSite {
  ResidentCell& me;
  int stage;

  template <int SITE>
  MEMBER void operator()(Constant<SITE>) const { take_stage<SITE>(me, stage); }
};

struct StoreSite {
  ResidentCell& me;

  template <int SITE>
  MEMBER void operator()(Constant<SITE>) const { me.copy_row<SITE, false>(); }
};

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 1) resident(const Arguments a) {
  // Threads go by site, then by member and cell, so that a warp seldom holds two sublattices.
  const int cells = a.cells, per_block = blockDim.x / (cells * SITES);
  // `held` is the units of this block, and `place` this thread's among them.
  const int held = per_block * cells, place = threadIdx.x % held;
  ResidentCell me(a, blockIdx.x * per_block + place / cells, place % cells, threadIdx.x / held);
  const bool active = me.site < SITES && me.member < a.members;  // the others only keep the barriers
  me.origin = place - me.cell, me.writes = 0;
  if (active) with_constant<SITES>(me.site, LoadSite{me});
  const int stage_count = a.stage_count, end = int(a.last) / stage_count;
  LOOP for (me.n = int(a.first) / stage_count; me.n < end; me.n++) {
    LOOP for (int number = 0; number < stage_count; number++) {
      // One barrier is enough. A stage writes the other buffer, or else one colour, on which that colour does not depend.
      __syncthreads();
      me.reads = a.stages[number].reads * SHARED, me.writes = a.stages[number].writes * SHARED;
      if (active) with_constant<SITES>(me.site, AdvanceSite{me, number});
    }
  }
  if (active) with_constant<SITES>(me.site, StoreSite{me});
}
