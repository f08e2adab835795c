// The CUDA driver. A thread works on one site. A unit is one cell of one member, and arrays have units fastest, so a
// warp's accesses coalesce.
//     resident: whole members stay in a block's registers and shared memory for many steps.
//     staged:   one stage per launch, through global memory, for members that do not fit in a block.

constexpr int MOST_THREADS = 256;  // leaves each thread all 255 registers

struct Arguments {  // engine.py has the same fields
  Real* rows;                  // (ROW, units)
  Real* scratch;               // (WORK + BUFFERS * SHARED, units); staged only
  const int* neighbours;       // (NEIGHBOURS, cells): -1 beyond an open edge
  const unsigned* identities;  // (3, members): the two key words and the counter word
  const Stage* stages;         // (stage_count + 1,)
  const Pass* passes;
  const Real* numbers;         // (passes, NUMBERS)
  const int* indices;
  const Real* weights;
  const Real* uniform;         // (UNIFORM, members)
  const Real* local;           // (LOCAL, units)
  const Real* timed;           // (times, TIMED, members)
  const Real* timed_local;     // (times, TIMED_LOCAL, units)
  const int* frame_of;         // (steps,): -1, or the frame that takes the state after that step
  Real* frames;                // (frames, units, SITES, PARAMS)
  long long members, cells, stage_count;
  long long step;              // the step at which the tables begin
  long long first, last;       // stages since then. For `staged`, -1 only shows the state to the neighbours.
};

extern __shared__ Real exchange[];  // (BUFFERS, SHARED, the block's units)

// Where a site keeps its numbers: in its thread's registers, or in global memory.
template <bool RESIDENT>
struct Cell {
  const Arguments& a;
  long long member, cell, unit, units;
  int site;
  Real own[RESIDENT ? SITE_ROW : 1], scratch[RESIDENT ? SITE_WORK + 1 : 1];
  Real *far_own, *far_scratch;
  const Real* halo_in;  // the shared values of this member's cell 0
  Real* halo_out;       // where this cell's go
  long long stride, step, time;
  int pass;

  __device__ Cell(const Arguments& a, long long member, long long cell, int site)
      : a(a), member(member), cell(cell), unit(member * a.cells + cell), units(a.members * a.cells), site(site) {}

  __device__ Real row(int i) const { return RESIDENT ? own[RESIDENT * i] : far_own[i * units]; }
  __device__ Real work(int i) const { return RESIDENT ? scratch[RESIDENT * i] : far_scratch[i * units]; }
  __device__ Real near(int n, int j) const {
    const int other = a.neighbours[n * a.cells + cell];
    return other < 0 ? Real(0) : halo_in[j * stride + other];
  }
  __device__ Real number(int j) const { return a.numbers[pass * NUMBERS + j]; }
  __device__ Real uniform(int j) const { return a.uniform[j * a.members + member]; }
  __device__ Real local(int j) const { return a.local[j * units + unit]; }
  __device__ Real timed(int j) const { return a.timed[(time * TIMED + j) * a.members + member]; }
  __device__ Real timed_local(int j) const { return a.timed_local[(time * TIMED_LOCAL + j) * units + unit]; }
  __device__ int index(int j) const { return a.indices[j]; }
  __device__ Real weight(int j) const { return a.weights[j]; }
  __device__ void share(int j, Real value) { halo_out[j * stride] = value; }
  __device__ void set_row(int i, Real value) { (RESIDENT ? own[RESIDENT * i] : far_own[i * units]) = value; }
  __device__ void set_work(int i, Real value) { (RESIDENT ? scratch[RESIDENT * i] : far_scratch[i * units]) = value; }

  template <int DRAWS>
  __device__ __forceinline__ void normals(unsigned stream, unsigned first, Real* out) const {
    const unsigned* who = a.identities + member;
    UNROLL for (int n = 0; n < DRAWS; n++) {
      const unsigned long long key[1][2] = {{who[0], who[a.members]}};
      unsigned long long word[1][4] = {{unsigned(cell * SITES + site), who[2 * a.members], unsigned(step),
                                        draw_label(step, stream + a.passes[pass].visit, first + n)}};
      philox(word, key);
      UNROLL for (int pair = 0; pair < 4; pair += 2) {
        float x, y;
        box_muller(unsigned(word[0][pair]), unsigned(word[0][pair + 1]), x, y);
        out[4 * n + pair] = x, out[4 * n + pair + 1] = y;
      }
    }
  }

  template <int SITE>
  __device__ __forceinline__ void locate() {
    far_own = a.rows + first_row(SITE) * units + unit;
    far_scratch = a.scratch + first_work(SITE) * units + unit;
  }

  template <int SITE, int I = 0>
  __device__ __forceinline__ void put_frame(Real* frame) const {
    constexpr int PLACE = state_place(SITE * WIDTH + I);
    if constexpr (PLACE < 0) frame[I] = 0;
    else frame[I] = row(PLACE - first_row(SITE));
    if constexpr (I + 1 < PARAMS) put_frame<SITE, I + 1>(frame);
  }

  template <int SITE>
  __device__ __forceinline__ void take_stage(long long n, int number) {
    for (pass = a.stages[number].first_pass; pass < a.stages[number + 1].first_pass; pass++) {
      step = a.step + n, time = 2 * n + a.passes[pass].half_steps;
      with_constant<UPDATES>(a.passes[pass].update, [&](auto which) { update<decltype(which)::value, SITE, Real>(*this); });
    }
    if (number == a.stage_count - 1 && a.frame_of[n] >= 0)
      put_frame<SITE>(a.frames + ((a.frame_of[n] * units + unit) * SITES + SITE) * PARAMS);
  }
};

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) resident(const Arguments a) {
  // Threads go by site, then by member and cell, so that a warp seldom holds two sublattices.
  const int cells = a.cells, per_block = blockDim.x / (cells * SITES), held = per_block * cells, place = threadIdx.x % held;
  Cell<true> me(a, (long long)blockIdx.x * per_block + place / cells, place % cells, threadIdx.x / held);
  const bool active = me.site < SITES && me.member < a.members;  // the others only keep the barriers
  me.stride = held, me.halo_out = exchange + place;
  if (active) with_constant<SITES>(me.site, [&](auto site) {
    constexpr int SITE = decltype(site)::value, SIZE = first_row(SITE + 1) - first_row(SITE);
    me.template locate<SITE>();
    UNROLL for (int i = 0; i < SIZE; i++) me.own[i] = me.far_own[i * me.units];
    update<0, SITE, Real>(me);
  });
  for (long long n = a.first / a.stage_count; n < a.last / a.stage_count; n++) {
    LOOP for (int number = 0; number < a.stage_count; number++) {
      // One barrier is enough: a stage does not write what it reads.
      __syncthreads();
      me.halo_in = exchange + a.stages[number].reads * SHARED * held + place - me.cell;
      me.halo_out = exchange + a.stages[number].writes * SHARED * held + place;
      if (active) with_constant<SITES>(me.site, [&](auto site) { me.template take_stage<decltype(site)::value>(n, number); });
    }
  }
  if (active) with_constant<SITES>(me.site, [&](auto site) {
    constexpr int SITE = decltype(site)::value, SIZE = first_row(SITE + 1) - first_row(SITE);
    UNROLL for (int i = 0; i < SIZE; i++) me.far_own[i * me.units] = me.own[i];
  });
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) staged(const Arguments a) {
  const long long unit = (long long)(blockIdx.x / SITES) * blockDim.x + threadIdx.x;
  if (unit >= a.members * a.cells) return;
  const int number = a.first < 0 ? 0 : a.first % a.stage_count;
  Cell<false> me(a, unit / a.cells, unit % a.cells, blockIdx.x % SITES);
  Real* shared = a.scratch + WORK * me.units;
  me.stride = me.units;
  me.halo_in = shared + a.stages[number].reads * SHARED * me.units + me.member * a.cells;
  me.halo_out = shared + (a.first < 0 ? 0 : a.stages[number].writes) * SHARED * me.units + unit;
  with_constant<SITES>(me.site, [&](auto site) {
    constexpr int SITE = decltype(site)::value;
    me.template locate<SITE>();
    if (a.first < 0) update<0, SITE, Real>(me);
    else me.template take_stage<SITE>(a.first / a.stage_count, number);
  });
}
