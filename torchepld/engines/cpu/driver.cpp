// The CPU driver. A block holds a few members; each lane of it is one part of one member's lattice, and each row is
// one cell in every lane (layout.py). Work comes as tasks, a stage on a strip of rows, in an order that keeps
// neighbouring stages in cache (schedule.py).
//
// The calls nest like this, from the outside in:
//     advance      one thread's blocks, sweeps and tasks; it waits for other threads
//     run_task     one stage on a range of strips: it makes their ghosts, lends scratch, and stores frames
//     run_pass     one update on those rows, sublattice by sublattice
//     run_sites    the loop over rows, around the generated `update`
//
// Only the threads of a team wait for one another, and only at the strips where their shares touch. A strip may take
// stage n once those strips have finished stage n - 1. That also keeps it from overwriting what they still read.

extern "C" int sched_yield();

struct Arguments {  // engine.py has the same fields
  Vector* rows;               // (blocks, rows, ROW)
  Vector** work;              // (blocks, rows): what each row has borrowed from its thread's stack, which stays in cache
  Vector* shared;             // (blocks, BUFFERS, shared_rows, SHARED): rows, zeros, ghosts
  const unsigned* neighbours; // (rows, NEIGHBOURS): where their shared rows begin, in units of 8 bytes
  const int* cells;           // (rows, LANES): -1 for padding
  const int* members;         // (blocks, LANES): -1 for padding
  const int* identities;      // (blocks, 3, LANES): the two key words and the counter word
  const int* strips;          // (strips + 1, 3): where each strip's rows, merges and waits begin
  const int* merges;          // (merges, 4): a ghost row, its two sources and the pattern that picks from them
  const Lanes* patterns;
  const int* waits;           // strips of other threads that a strip depends on
  long long* progress;        // (strips,): stages done
  const Stage* stages;        // (stage_count + 1,)
  const Pass* passes;
  const Real* numbers;        // (passes, NUMBERS)
  const int* indices;
  const Real* weights;
  const Vector* uniform;      // (blocks, UNIFORM)
  const Vector* local;        // (blocks, rows, LOCAL)
  const Vector* timed;        // (blocks, times, TIMED)
  const Vector* timed_local;  // (blocks, times, rows, TIMED_LOCAL)
  const int* frame_of;        // (steps,): -1, or the frame that takes the state after that step
  Real* frames;               // (frames, members, cells, SITES, PARAMS)
  long long row_count, shared_rows, member_count, cell_count, outgrows_cache, stage_count, step, steps;
  long long first, last;      // the stages to run, counted through the steps
};

// The arrays of one block, in one pass.
struct View {
  Vector *rows, **work, *shared;
  const Vector *near, *uniform, *local, *timed, *timed_local;
  const Keys* keys;
  const Real* numbers;
  long long step;
  int visit;
  bool prefetches;
};

// The processor's addressing scales an index by 8 for free.
INLINE const Vector* shared_row(const Vector* shared, unsigned start) { return (const Vector*)((const double*)shared + start); }

// One sublattice in one row, so one site in each lane. cell.h describes the accessors.
struct Cell {
  const Arguments& a;
  const View& view;
  const Vector* numbers;
  long long place;  // the row's number
  unsigned site;
  Vector* __restrict own;
  Vector* __restrict scratch;

  Vector row(int i) const { return own[i]; }
  Vector work(int i) const { return scratch[i]; }
  Vector near(int n, int j) const { return shared_row(view.near, a.neighbours[place * NEIGHBOURS + n])[j]; }
  Vector number(int j) const { return numbers[j]; }
  Vector uniform(int j) const { return view.uniform[j]; }
  Vector local(int j) const { return view.local[place * LOCAL + j]; }
  Vector timed(int j) const { return view.timed[j]; }
  Vector timed_local(int j) const { return view.timed_local[place * TIMED_LOCAL + j]; }
  int index(int j) const { return a.indices[j]; }
  Vector weight(int j) const { return spread(a.weights[j]); }
  void set_row(int i, Vector value) { own[i] = value; }
  void set_work(int i, Vector value) { scratch[i] = value; }
  void share(int j, Vector value) { view.shared[place * SHARED + j] = value; }

  template <int DRAWS>
  __attribute__((always_inline)) void normals(unsigned stream, unsigned first, Vector* out) const {
    const unsigned label = draw_label(view.step, stream + view.visit, first);
    draw_normals<DRAWS>(*view.keys, a.cells + place * LANES, site, view.step, label, out);
  }
};

INLINE void prefetch(const Vector* from, int count) {
  UNROLL for (int i = 0; i < count; i++) __builtin_prefetch(from + i, 0, 2);
}

// Noise is all arithmetic, so a lattice that outgrows the cache meanwhile fetches what the next pass reads.
OUTLINE void prefetch_row(const Arguments& a, const View& view, long long place) {
  prefetch(view.rows + place * ROW, ROW);
  prefetch(view.shared + place * SHARED, SHARED);
  for (int n = 0; n < NEIGHBOURS; n++) prefetch(shared_row(view.near, a.neighbours[place * NEIGHBOURS + n]), SHARED);
}

// One update of one sublattice on the rows [begin, end). Each pair of them gets a function of its own.
template <int UPDATE, int SITE>
OUTLINE void run_sites(const Arguments& a, const View& view, int begin, int end) {
  Vector numbers[NUMBERS];
  UNROLL for (int j = 0; j < NUMBERS; j++) numbers[j] = spread(view.numbers[j]);
  for (long long place = begin; place < end; place++) {
    if (SITE == 0 && view.prefetches) prefetch_row(a, view, place);
    // Update 0 only shows the state. It runs outside any step, when the rows have no scratch.
    Vector* scratch = WORK && UPDATE ? view.work[place] + first_work(SITE) : nullptr;
    Cell cell{a, view, numbers, place, SITE, view.rows + place * ROW + first_row(SITE), scratch};
    update<UPDATE, SITE, Vector>(cell);
  }
}

// All sublattices in turn. The recursion is a loop at compile time.
template <int UPDATE, int SITE = 0>
INLINE void run_pass(const Arguments& a, const View& view, int begin, int end) {
  run_sites<UPDATE, SITE>(a, view, begin, end);
  if constexpr (SITE + 1 < SITES) run_pass<UPDATE, SITE + 1>(a, view, begin, end);
}

// `state_place` as a table in memory, for loops whose index is not a constant.
struct StatePlaces {
  int of[SITES * WIDTH];
  constexpr StatePlaces() : of() {
    for (int n = 0; n < SITES * WIDTH; n++) of[n] = state_place(n);
  }
};
constexpr StatePlaces STATE_PLACES;

// Copies the first COUNT numbers of each site out to a plain (members, cells, SITES, COUNT) array.
template <int COUNT>
OUTLINE void unpack(const Arguments& a, long long block, int begin, int end, Real* out) {
  for (long long place = begin; place < end; place++) {
    const Vector* row = a.rows + (block * a.row_count + place) * ROW;
    for (int lane = 0; lane < LANES; lane++) {
      const long long member = a.members[block * LANES + lane], cell = a.cells[place * LANES + lane];
      if (member < 0 || cell < 0) continue;
      Real* to = out + (member * a.cell_count + cell) * SITES * COUNT;
      for (int site = 0; site < SITES; site++)
        for (const int *from = STATE_PLACES.of + site * WIDTH, *stop = from + COUNT; from < stop; from++)
          *to++ = *from < 0 ? 0 : row[*from][lane];
    }
  }
}

// One buffer of a block's shared rows.
INLINE Vector* shared_of(const Arguments& a, long long block, int buffer) {
  return a.shared + (BUFFERS * block + buffer) * a.shared_rows * SHARED;
}

// Carries out the merges [begin, end), each of which shuffles the lanes of two shared rows into a ghost.
INLINE void merge_ghosts(const Arguments& a, Vector* near, int begin, int end) {
  for (const int* merge = a.merges + 4 * begin; merge < a.merges + 4 * end; merge += 4) {
    Vector* ghost = near + (long long)merge[0] * SHARED;
    const Vector *first = near + (long long)merge[1] * SHARED, *second = near + (long long)merge[2] * SHARED;
    const Lanes pattern = a.patterns[merge[3]];
    for (int j = 0; j < SHARED; j++) ghost[j] = pick(first[j], second[j], pattern);
  }
}

// Stage `count`, counted through the steps, on the strips from `from` up to `to`. Both point into `a.strips`. `top` is
// the thread's stack of free scratch.
INLINE void run_task(const Arguments& a, const Keys& keys, Vector**& top, long long block, const int* from, const int* to,
                     unsigned count) {
  const int begin = from[0], end = to[0], step = count / unsigned(a.stage_count), number = count - step * a.stage_count;
  const Stage* stage = a.stages + number;
  const bool is_last = number == a.stage_count - 1;
  Vector *near = shared_of(a, block, stage->reads), **work = a.work + block * a.row_count;
  if (stage->reads_neighbours) merge_ghosts(a, near, from[1], to[1]);
  // A row borrows scratch at the first stage of a step, and returns it at the last. What was returned last is lent
  // first, while it is still in cache.
  for (int place = begin; WORK && number == 0 && place < end; place++) work[place] = *top++;
  for (int n = stage[0].first_pass; n < stage[1].first_pass; n++) {
    // The row of the time tables. Each block has one for every half step.
    const long long time = block * (2 * a.steps + 1) + 2 * step + a.passes[n].half_steps;
    View view{a.rows + block * a.row_count * ROW, work, shared_of(a, block, stage->writes), near,
              a.uniform + block * UNIFORM, a.local + block * a.row_count * LOCAL, a.timed + time * TIMED,
              a.timed_local + time * a.row_count * TIMED_LOCAL, &keys, a.numbers + n * NUMBERS};
    view.step = a.step + step, view.visit = a.passes[n].visit;
    // If more passes follow in its stage, the first pass of a step fetches the rows for them.
    view.prefetches = a.outgrows_cache && n == 0 && n + 1 < stage[1].first_pass;
    with_constant<UPDATES>(a.passes[n].update, [&](auto update) { run_pass<update.value>(a, view, begin, end); });
  }
  for (int place = end - 1; WORK && is_last && place >= begin; place--) *--top = work[place];
  if (is_last && a.frame_of[step] >= 0)
    unpack<PARAMS>(a, block, begin, end, a.frames + a.frame_of[step] * a.member_count * a.cell_count * SITES * PARAMS);
}

// Moves `count` components between the rows and a plain (count, members, cells, SITES) array. `places` is (count, SITES).
template <bool OUT>
INLINE void exchange(const Arguments& a, long long blocks, const int* places, long long count, Real* plain) {
  const long long stride = a.member_count * a.cell_count * SITES;
  constexpr long long RUN = 32;  // rows at a time: the lanes' parts lie a power of two apart, and would evict each other
  for (long long block = 0; block < blocks; block++)
    for (long long begin = 0; begin < a.row_count; begin += RUN) {
      const long long end = begin + RUN < a.row_count ? begin + RUN : a.row_count;
      for (int lane = 0; lane < LANES; lane++) {
        const long long member = a.members[block * LANES + lane];  // padding reads the first site, and writes nothing
        if (OUT && member < 0) continue;
        for (long long n = 0; n < count * SITES; n++) {
          const int where = places[n];
          if (!OUT && where < 0) continue;
          Real* there = plain + n / SITES * stride + (member < 0 ? 0 : member) * a.cell_count * SITES + n % SITES;
          Real* here = (Real*)(a.rows + block * a.row_count * ROW + (where < 0 ? 0 : where)) + lane;
          for (long long place = begin; place < end; place++) {
            const long long cell = a.cells[place * LANES + lane];
            if (!OUT) here[place * ROW * LANES] = there[cell < 0 ? 0 : cell * SITES];
            else if (cell >= 0) there[cell * SITES] = where < 0 ? 0 : here[place * ROW * LANES];
          }
        }
      }
    }
}

extern "C" {

int lanes() { return LANES; }

// Takes the state (members, cells, SITES, WIDTH). Padding repeats the first member or cell, and is never read back.
void load(const Arguments* arguments, long long blocks, const Real* state) {
  const Arguments& a = *arguments;
  FlushDenormals flush;
  for (long long block = 0; block < blocks; block++) {
    View view{a.rows + block * a.row_count * ROW, nullptr, shared_of(a, block, 0)};
    view.numbers = a.numbers;
    for (long long place = 0; place < a.row_count; place++) {
      for (int lane = 0; lane < LANES; lane++) {
        const long long member = a.members[block * LANES + lane], cell = a.cells[place * LANES + lane];
        const Real* from = state + ((member < 0 ? 0 : member) * a.cell_count + (cell < 0 ? 0 : cell)) * SITES * WIDTH;
        for (int n = 0; n < SITES * WIDTH; n++)
          if (STATE_PLACES.of[n] >= 0) view.rows[place * ROW + STATE_PLACES.of[n]][lane] = from[n];
      }
      run_pass<SHOW_STATE>(a, view, place, place + 1);
    }
  }
}

// The reverse of `load`.
void store(const Arguments* a, long long blocks, Real* state) {
  for (long long block = 0; block < blocks; block++) unpack<WIDTH>(*a, block, 0, a->row_count, state);
}

// These two serve the stages on the host.
void gather(const Arguments* a, long long blocks, const int* places, long long count, Real* plain) {
  exchange<true>(*a, blocks, places, count, plain);
}

void scatter(const Arguments* a, long long blocks, const int* places, long long count, Real* plain) {
  exchange<false>(*a, blocks, places, count, plain);
}

// Runs the stages on blocks [first, last). `tasks` (count, 3) lists (strips from, to, stage) for `depth` stages.
// Other threads may work on other strips of the same block; each then waits for the strips that it touches.
// `top` is this thread's stack of free work, as deep as the tasks need.
void advance(const Arguments* arguments, long long first, long long last, const int* tasks, long long count,
             long long depth, Vector** top) {
  const Arguments a = *arguments;
  FlushDenormals flush;
  const long long stages = a.last - a.first;
  for (long long block = first; block < last; block++) {
    const Keys keys(a.identities + 3 * LANES * block);
    for (long long done = 0; done < stages; done += depth)
      for (const int* task = tasks; task < tasks + 3 * count; task += 3) {
        const int *from = a.strips + 3 * task[0], *to = a.strips + 3 * task[1];
        // Tickets count on through the blocks, so `progress` only grows within a call.
        const long long stage = done + task[2], ticket = block * stages + stage;
        if (stage >= stages) continue;
        // Acquiring here and releasing below makes the other thread's stores visible. The wait is mostly short, so it
        // spins before it gives up the core.
        for (int n = from[2]; n < to[2]; n++)
          for (int spins = 0; __atomic_load_n(a.progress + a.waits[n], __ATOMIC_ACQUIRE) < ticket; spins++)
            if (spins > 2000) sched_yield();
        run_task(a, keys, top, block, from, to, a.first + stage);
        if (from[2] < to[2])  // waiting is mutual, so only then does anyone ask
          for (int strip = task[0]; strip < task[1]; strip++)
            __atomic_store_n(a.progress + strip, ticket + 1, __ATOMIC_RELEASE);
      }
  }
}
}
