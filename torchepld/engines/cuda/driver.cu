// The CUDA driver. A unit is one cell of one member. Arrays have units fastest, so a warp's accesses coalesce.
//     resident: whole members stay in a block's registers and shared memory for many steps.
//     staged:   one stage per launch, through global memory, for members that do not fit in a block.

constexpr int MOST_THREADS = 256;  // leaves each thread all 255 registers

struct Arguments {  // engine.py has the same fields
  Real* state;                 // (DYNAMIC + MEMORY, units)
  Real* scratch;               // (2 DYNAMIC + NOISES + 2 SHARED, units): point, sum, noise, shared; staged only
  const int* neighbours;       // (NEIGHBOURS, cells): -1 beyond an open edge
  const unsigned* identities;  // (3, members): the two key words and the counter word
  const Real* uniform;         // (UNIFORM, members)
  const Real* local;           // (LOCAL, units)
  const Real* timed;           // (times, TIMED, members)
  const Real* timed_local;     // (times, TIMED_LOCAL, units)
  const int* frame_of;         // (steps,): -1, or the frame that takes the state after that step
  Real* frames;                // (frames, units, DYNAMIC)
  long long members, cells;
  long long step;              // the step at which the tables begin
  long long first, last;       // resident: steps since then. staged: `first` counts stages, and -1 only publishes.
  double dt;
};

extern __shared__ Real exchange[];  // (2, SHARED, blockDim.x), by the parity of the stage

struct Cell {
  const Arguments& a;
  long long member, cell, unit, units;
  Real start[DYNAMIC], point[DYNAMIC], sum[DYNAMIC], noises[NOISES + 1], memories[MEMORY + 1];
  const Real* heard;  // the shared values of this member's cell 0
  Real* told;         // where this cell's go
  long long stride, step, time;
  Stage stage;

  __device__ Cell(const Arguments& a, long long member, long long cell)
      : a(a), member(member), cell(cell), unit(member * a.cells + cell), units(a.members * a.cells) {}

  __device__ Real y(int i) const { return point[i]; }
  __device__ Real near(int n, int j) const {
    const int other = a.neighbours[n * a.cells + cell];
    return other < 0 ? Real(0) : heard[j * stride + other];
  }
  __device__ Real noise(int j) const { return noises[j]; }
  __device__ Real memory(int j) const { return memories[j]; }
  __device__ Real uniform(int j) const { return a.uniform[j * a.members + member]; }
  __device__ Real local(int j) const { return a.local[j * units + unit]; }
  __device__ Real timed(int j) const { return a.timed[(time * TIMED + j) * a.members + member]; }
  __device__ Real timed_local(int j) const { return a.timed_local[(time * TIMED_LOCAL + j) * units + unit]; }
  __device__ void share(int j, Real value) { told[j * stride] = value; }
  __device__ void set_noise(int j, Real value) { noises[j] = value; }
  __device__ void set_memory(int j, Real value) { memories[j] = value; }
  __device__ void slope(int i, Real k) {
    sum[i] = fused(stage.weight, k, MIDPOINT ? start[i] : sum[i]);
    point[i] = fused(stage.ahead, k, start[i]);
  }

  template <int COUNT>
  __device__ __forceinline__ void normals(unsigned stream, unsigned site, unsigned first, Real* out) const {
    const unsigned* who = a.identities + member;
    UNROLL for (int n = 0; n < (COUNT + 3) / 4; n++) {
      const unsigned long long key[1][2] = {{who[0], who[a.members]}};
      unsigned long long word[1][4] = {
          {unsigned(cell * SITES + site), who[2 * a.members], unsigned(step), draw_label(step, stream, first + n)}};
      philox(word, key);
      UNROLL for (int pair = 0; pair < 4; pair += 2) {
        float x, y;
        box_muller(unsigned(word[0][pair]), unsigned(word[0][pair + 1]), x, y);
        out[4 * n + pair] = x, out[4 * n + pair + 1] = y;
      }
    }
  }

  template <int COUNT>
  __device__ __forceinline__ void fetch(Real* values, const Real* array, int row) const {
    UNROLL for (int i = 0; i < COUNT; i++) values[i] = array[(row + i) * units + unit];
  }

  template <int COUNT>
  __device__ __forceinline__ void put(const Real* values, Real* array, int row) const {
    UNROLL for (int i = 0; i < COUNT; i++) array[(row + i) * units + unit] = values[i];
  }

  __device__ __forceinline__ void stand_at_start() {
    UNROLL for (int i = 0; i < DYNAMIC; i++) point[i] = sum[i] = start[i];
  }

  __device__ __forceinline__ void draw_noise(long long n) {
    step = a.step + n, time = 2 * n + 1;
    shake<Real>(*this);
  }

  // One stage of step n. It ends by publishing the next stage's point.
  __device__ __forceinline__ void take_stage(long long n, int number) {
    stage = stage_of(number, a.dt), time = 2 * n + stage.half_steps;
    rate<Real>(*this);
    if (number == STAGES - 1) {
      normalise(sum);
      UNROLL for (int i = 0; i < DYNAMIC; i++) start[i] = point[i] = sum[i];
      if (a.frame_of[n] >= 0) {
        Real* frame = a.frames + (a.frame_of[n] * units + unit) * DYNAMIC;
        UNROLL for (int i = 0; i < DYNAMIC; i++) frame[i] = start[i];
      }
    }
    publish<Real>(*this);
  }
};

extern "C" __global__ void __launch_bounds__(MOST_THREADS) resident(const Arguments a) {
  const int cells = a.cells, per_block = blockDim.x / cells, place = threadIdx.x / cells, half = SHARED * blockDim.x;
  Cell me(a, (long long)blockIdx.x * per_block + place, threadIdx.x % cells);
  const bool active = place < per_block && me.member < a.members;  // the others only keep the barriers
  me.stride = blockDim.x;
  if (active) {
    me.fetch<DYNAMIC>(me.start, a.state, 0);
    me.fetch<MEMORY>(me.memories, a.state, DYNAMIC);
    me.stand_at_start();
    me.told = exchange + threadIdx.x;
    publish<Real>(me);
  }
  for (long long n = a.first; n < a.last; n++) {
    if (active) me.draw_noise(n);
    _Pragma("unroll 1") for (int number = 0; number < STAGES; number++) {
      // One barrier is enough: a stage reads one half of the exchange and writes the other.
      __syncthreads();
      me.heard = exchange + number % 2 * half + place * cells;
      me.told = exchange + (1 - number % 2) * half + threadIdx.x;
      if (active) me.take_stage(n, number);
    }
  }
  if (active) {
    me.put<DYNAMIC>(me.start, a.state, 0);
    me.put<MEMORY>(me.memories, a.state, DYNAMIC);
  }
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS) staged(const Arguments a) {
  const long long unit = (long long)blockIdx.x * blockDim.x + threadIdx.x, n = a.first / STAGES;
  if (unit >= a.members * a.cells) return;
  const int number = a.first % STAGES, parity = a.first & 1;
  Cell me(a, unit / a.cells, unit % a.cells);
  Real* shared = a.scratch + (2 * DYNAMIC + NOISES) * me.units;
  me.stride = me.units;
  me.heard = shared + parity * SHARED * me.units + me.member * a.cells;
  me.told = shared + (1 - parity) * SHARED * me.units + unit;
  me.fetch<DYNAMIC>(me.start, a.state, 0);
  me.stand_at_start();
  if (a.first < 0) return publish<Real>(me);
  if (number == 0) {
    me.fetch<MEMORY>(me.memories, a.state, DYNAMIC);
    me.draw_noise(n);
    me.put<MEMORY>(me.memories, a.state, DYNAMIC);
    me.put<NOISES>(me.noises, a.scratch, 2 * DYNAMIC);
  } else {
    me.fetch<DYNAMIC>(me.point, a.scratch, 0);
    if (!MIDPOINT) me.fetch<DYNAMIC>(me.sum, a.scratch, DYNAMIC);
    me.fetch<NOISES>(me.noises, a.scratch, 2 * DYNAMIC);
  }
  me.take_stage(n, number);
  if (number == STAGES - 1) return me.put<DYNAMIC>(me.start, a.state, 0);
  me.put<DYNAMIC>(me.point, a.scratch, 0);
  if (!MIDPOINT) me.put<DYNAMIC>(me.sum, a.scratch, DYNAMIC);
}
