// The CPU driver. A block holds a few members; each lane of it is one part of one member's lattice, and each row is
// one cell in every lane (layout.py). Work comes as tasks, a stage on a strip of rows, in an order that keeps
// neighbouring stages in cache (schedule.py).

extern "C" int sched_yield();

struct Row {
  Vector y[DYNAMIC + MEMORY];  // the state, then its noise filters
};

// What a row needs only within a step. Each thread lends these from a stack, so that they stay in cache.
struct Work {
  Vector point[DYNAMIC], sum[DYNAMIC], noise[NOISES + !NOISES];
};

struct Arguments {  // engine.py has the same fields
  Row* rows;                  // (blocks, rows)
  Work** work;                // (blocks, rows): what each row has borrowed
  Vector* shared;             // (blocks, 2, shared_rows, SHARED): rows, ghosts, zeros; by the parity of the stage
  const int* neighbours;      // (rows, NEIGHBOURS): shared rows
  const int* cells;           // (rows, LANES): -1 for padding
  const int* members;         // (blocks, LANES): -1 for padding
  const Words* identities;    // (blocks, 3): per lane, the two key words and the counter word, widened like Real
  const int* strips;          // (strips + 1, 3): where each strip's rows, merges and waits begin
  const int* merges;          // (merges, 4): a ghost row, its two sources and the pattern that picks from them
  const Lanes* patterns;
  const int* waits;           // strips of other threads that a strip depends on
  long long* progress;        // (strips,): stages done
  const Vector* uniform;      // (blocks, UNIFORM)
  const Vector* local;        // (blocks, rows, LOCAL)
  const Vector* timed;        // (blocks, times, TIMED)
  const Vector* timed_local;  // (blocks, times, rows, TIMED_LOCAL)
  const int* frame_of;        // (steps,): -1, or the frame that takes the state after that step
  Real* frames;               // (frames, members, cells, DYNAMIC)
  long long row_count, shared_rows, member_count, cell_count, outgrows_cache, step, steps;
  double dt;
};

// The arrays of one block, at one stage.
struct View {
  Row* rows;
  Work** work;
  const Vector *near, *uniform, *local, *timed, *timed_local;
  Vector* shared;
  const Words* identities;
  Vector ahead, weight;
  long long step;
};

enum Kind { FIRST, MIDDLE, LAST };

struct Reader {
  const Arguments& a;
  const View& view;
  long long index;
  Row& __restrict row;
  Work* __restrict work;
  const Vector* point;

  Vector y(int i) const { return point[i]; }
  Vector near(int n, int j) const { return view.near[(long long)a.neighbours[index * NEIGHBOURS + n] * SHARED + j]; }
  Vector noise(int j) const { return work->noise[j]; }
  Vector memory(int j) const { return row.y[DYNAMIC + j]; }
  Vector uniform(int j) const { return view.uniform[j]; }
  Vector local(int j) const { return view.local[index * LOCAL + j]; }
  Vector timed(int j) const { return view.timed[j]; }
  Vector timed_local(int j) const { return view.timed_local[index * TIMED_LOCAL + j]; }
  void share(int j, Vector value) { view.shared[index * SHARED + j] = value; }
  void set_noise(int j, Vector value) { work->noise[j] = value; }
  void set_memory(int j, Vector value) { row.y[DYNAMIC + j] = value; }

  template <int COUNT>
  __attribute__((always_inline)) void normals(unsigned stream, unsigned site, unsigned first, Vector* out) const {
    // Float lanes take two rounds of 64-bit lanes, the even and the odd. Double lanes put two pairs in one Box-Muller.
    constexpr int DRAWS = (COUNT + 3) / 4, HALVES = 8 / sizeof(Real);
    const Words* who = view.identities;
    Wides sites;
    if constexpr (HALVES == 2) sites = (Wides)(*(const Words*)(a.cells + index * LANES) * SITES + site);
    else sites = __builtin_convertvector(*(const HalfWords*)(a.cells + index * LANES) * SITES + site, Wides);
    Wides word[DRAWS * HALVES][4], key[DRAWS * HALVES][2];
    UNROLL for (int n = 0; n < DRAWS * HALVES; n++) {
      const int shift = 32 * (n % HALVES);
      word[n][0] = sites >> shift;
      word[n][1] = (Wides)who[2] >> shift;
      word[n][2] = Wides() + (unsigned)view.step;
      word[n][3] = Wides() + draw_label(view.step, stream, first + n / HALVES);
      key[n][0] = (Wides)who[0] >> shift;
      key[n][1] = (Wides)who[1] >> shift;
    }
    philox(word, key);
    UNROLL for (int n = 0; n < DRAWS; n++, out += 4) {
      const Wides *w = word[n * HALVES], *odd = word[n * HALVES + HALVES - 1];
      Floats x, y;
      if constexpr (HALVES == 2) {
        UNROLL for (int pair = 0; pair < 4; pair += 2) {
          box_muller(weave(w[pair], odd[pair]), weave(w[pair + 1], odd[pair + 1]), x, y);
          out[pair] = (Vector)x, out[pair + 1] = (Vector)y;
        }
      } else {
        box_muller(pack(w[0], w[2]), pack(w[1], w[3]), x, y);
        UNROLL for (int i = 0; i < 4; i++) out[i] = (Vector)widen(i % 2 ? y : x, i / 2);
      }
    }
  }
};

template <Kind KIND>
struct Stepper : Reader {
  __attribute__((always_inline)) void slope(int i, Vector k) {
    if (KIND != LAST) work->point[i] = fused(view.ahead, k, row.y[i]);
    if (KIND == LAST) row.y[i] = fused(view.weight, k, MIDPOINT ? row.y[i] : work->sum[i]);
    else if (!MIDPOINT) work->sum[i] = fused(view.weight, k, KIND == FIRST ? row.y[i] : work->sum[i]);
  }
};

// A long body is compiled once, and leaves its slopes in a buffer.
struct Buffer : Reader {
  Vector* __restrict slopes;
  void slope(int i, Vector k) { slopes[i] = k; }
};

__attribute__((noinline)) static void long_rate(Buffer cell) {
  if constexpr (LONG) rate<Vector>(cell);
}

__attribute__((noinline)) static void publish_row(Reader cell) { publish<Vector>(cell); }

template <Kind KIND>
__attribute__((noinline)) static void run_stage(const Arguments& a, const View view, int begin, int end) {
  for (int index = begin; index < end; index++) {
    Row& row = view.rows[index];
    Work* work = view.work[index];
    Stepper<KIND> cell{{a, view, index, row, work, KIND == FIRST ? row.y : work->point}};
    if constexpr (LONG) {
      Vector slopes[DYNAMIC];
      long_rate({cell, slopes});
      for (int i = 0; i < DYNAMIC; i++) cell.slope(i, slopes[i]);
    } else {
      rate<Vector>(cell);
    }
    if (KIND == LAST) normalise(row.y);
    cell.point = KIND == LAST ? row.y : work->point;
    if constexpr (LONG) publish_row(cell);
    else publish<Vector>(cell);
  }
}

INLINE void prefetch(const Vector* from, int count) {
  UNROLL for (int i = 0; i < count; i++) __builtin_prefetch(from + i, 0, 2);
}

// Noise is all arithmetic, so a lattice that outgrows the cache meanwhile fetches what the first stage reads.
__attribute__((noinline)) static void run_noise(const Arguments& a, const View view, int begin, int end) {
  for (int index = begin; index < end; index++) {
    if (a.outgrows_cache) {
      prefetch(view.rows[index].y, DYNAMIC);
      prefetch(view.shared + (long long)index * SHARED, SHARED);
      for (long long n = 0; n < NEIGHBOURS; n++)
        prefetch(view.near + (long long)a.neighbours[index * (long long)NEIGHBOURS + n] * SHARED, SHARED);
    }
    Reader cell{a, view, index, view.rows[index], view.work[index], view.rows[index].y};
    shake<Vector>(cell);
  }
}

// Copies the first COUNT numbers of each site out to a plain (members, cells, SITES, COUNT) array.
template <int COUNT>
static void unpack(const Arguments& a, long long block, int begin, int end, Real* out) {
  for (long long index = begin; index < end; index++) {
    const Row& row = a.rows[block * a.row_count + index];
    for (int lane = 0; lane < LANES; lane++) {
      const long long member = a.members[block * LANES + lane], cell = a.cells[index * LANES + lane];
      if (member < 0 || cell < 0) continue;
      Real* to = out + (member * a.cell_count + cell) * SITES * COUNT;
      for (int site = 0; site < SITES; site++) {
        for (int i = 0; i < PARAMS; i++) *to++ = row.y[site * PARAMS + i][lane];
        for (int i = 0; i < COUNT - PARAMS; i++) *to++ = row.y[DYNAMIC + site * (WIDTH - PARAMS) + i][lane];
      }
    }
  }
}

INLINE Vector* shared_of(const Arguments& a, long long block, int parity) {
  return a.shared + (2 * block + parity) * a.shared_rows * SHARED;
}

INLINE void run_task(const Arguments& a, Work**& top, long long block, const int* from, const int* to, long long count) {
  const int begin = from[0], end = to[0], step = count / STAGES, stage = count % STAGES;
  Vector* near = shared_of(a, block, stage % 2);
  for (const int* merge = a.merges + 4 * from[1]; merge < a.merges + 4 * to[1]; merge += 4) {
    Vector* ghost = near + (long long)merge[0] * SHARED;
    const Vector *first = near + (long long)merge[1] * SHARED, *second = near + (long long)merge[2] * SHARED;
    const Lanes pattern = a.patterns[merge[3]];
    for (int j = 0; j < SHARED; j++) ghost[j] = pick(first[j], second[j], pattern);
  }
  const Stage weights = stage_of(stage, a.dt);
  Row* rows = a.rows + block * a.row_count;
  Work** work = a.work + block * a.row_count;
  const auto view_at = [&](int half_steps) {
    const long long time = block * (2 * a.steps + 1) + 2 * step + half_steps;
    return View{rows, work, near, a.uniform + block * UNIFORM, a.local + block * a.row_count * LOCAL,
                a.timed + time * TIMED, a.timed_local + time * a.row_count * TIMED_LOCAL,
                shared_of(a, block, 1 - stage % 2), a.identities + 3 * block, constant(weights.ahead),
                constant(weights.weight), a.step + step};
  };
  for (int index = begin; stage == 0 && index < end; index++) work[index] = *top++;
  if (NOISES && stage == 0) run_noise(a, view_at(1), begin, end);
  if (stage == 0) run_stage<FIRST>(a, view_at(weights.half_steps), begin, end);
  else if (stage < STAGES - 1) run_stage<MIDDLE>(a, view_at(weights.half_steps), begin, end);
  else run_stage<LAST>(a, view_at(weights.half_steps), begin, end);
  for (int index = end - 1; stage == STAGES - 1 && index >= begin; index--) *--top = work[index];
  if (stage == STAGES - 1 && a.frame_of[step] >= 0)
    unpack<PARAMS>(a, block, begin, end, a.frames + a.frame_of[step] * a.member_count * a.cell_count * DYNAMIC);
}

extern "C" {

int lanes() { return LANES; }
int row_vectors() { return sizeof(Row) / sizeof(Vector); }
int work_vectors() { return sizeof(Work) / sizeof(Vector); }

// Takes the state (members, cells, SITES, WIDTH). Padding repeats the first member or cell, and is never read back.
void load(const Arguments* arguments, long long blocks, const Real* state) {
  const Arguments& a = *arguments;
  FlushDenormals flush;
  for (long long block = 0; block < blocks; block++) {
    View view{};
    view.shared = shared_of(a, block, 0);
    for (long long index = 0; index < a.row_count; index++) {
      Row& row = a.rows[block * a.row_count + index];
      for (int lane = 0; lane < LANES; lane++) {
        const long long member = a.members[block * LANES + lane], cell = a.cells[index * LANES + lane];
        const Real* from = state + ((member < 0 ? 0 : member) * a.cell_count + (cell < 0 ? 0 : cell)) * SITES * WIDTH;
        for (int site = 0; site < SITES; site++) {
          for (int i = 0; i < PARAMS; i++) row.y[site * PARAMS + i][lane] = *from++;
          for (int i = 0; i < WIDTH - PARAMS; i++) row.y[DYNAMIC + site * (WIDTH - PARAMS) + i][lane] = *from++;
        }
      }
      publish_row({a, view, index, row, nullptr, row.y});
    }
  }
}

void store(const Arguments* a, long long blocks, Real* state) {
  for (long long block = 0; block < blocks; block++) unpack<WIDTH>(*a, block, 0, a->row_count, state);
}

// Runs all steps on blocks [first, last). `tasks` (count, 3) lists (strips from, to, stage) for `depth` stages.
// Other threads may work on other strips of the same block; each then waits for the strips that it touches.
// `top` is this thread's stack of free Work, as deep as the tasks need.
void advance(const Arguments* arguments, long long first, long long last, const int* tasks, long long count,
             long long depth, Work** top) {
  const Arguments a = *arguments;
  FlushDenormals flush;
  const long long stages = a.steps * STAGES;
  for (long long block = first; block < last; block++)
    for (long long done = 0; done < stages; done += depth)
      for (const int* task = tasks; task < tasks + 3 * count; task += 3) {
        const int *from = a.strips + 3 * task[0], *to = a.strips + 3 * task[1];
        const long long stage = done + task[2], ticket = block * stages + stage;
        if (stage >= stages) continue;
        for (int n = from[2]; n < to[2]; n++)
          for (int spins = 0; __atomic_load_n(a.progress + a.waits[n], __ATOMIC_ACQUIRE) < ticket; spins++)
            if (spins > 2000) sched_yield();
        run_task(a, top, block, from, to, stage);
        if (from[2] < to[2])  // waiting is mutual, so only then does anyone ask
          for (int strip = task[0]; strip < task[1]; strip++)
            __atomic_store_n(a.progress + strip, ticket + 1, __ATOMIC_RELEASE);
      }
}
}
