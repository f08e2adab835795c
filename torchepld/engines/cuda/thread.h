// What both CUDA kernels share. A thread works on one site. A unit is one cell of one member.
// Arrays over units are tiled, as (tiles, entries, TILE). A warp's accesses then coalesce, and a thread finds all its
// entries at constant offsets from one address, which saves it a pair of registers for each.

constexpr int MAX_THREADS = 256;  // leaves each thread all 255 registers
constexpr int TILE = 32;
constexpr int SPARE = 2;  // entries at the end of a row, which only the host uses

struct Arguments {  // engine.py has the same fields
  Real* rows;                    // tiled: ROW, then WORK if staged, then SPARE
  Real* shared;                  // tiled: BUFFERS * SHARED; staged only
  unsigned long long* arrivals;  // how many blocks have ever reached the grid's barrier; staged only
  const int* neighbours;         // (NEIGHBOURS, cells): -1 beyond an open edge
  const unsigned* identities;    // (members, 3): the two key words and the counter word
  const Stage* stages;           // (stage_count + 1,)
  const Pass* passes;
  const Real* numbers;           // (passes, NUMBERS)
  const int* indices;
  const Real* weights;
  const Real* uniform;           // (members, UNIFORM)
  const Real* local;             // tiled: LOCAL
  const Real* timed;             // (times, members, TIMED)
  const Real* timed_local;       // (times,) of tiled: TIMED_LOCAL
  const int* frame_of;           // (steps,): -1, or the frame that takes the state after that step
  Real* frames;                  // (frames, units, SITES, PARAMS)
  long long members, cells, units, tiles, stage_count;
  long long step;                // the step at which the tables begin
  long long first, last;         // stages since then
  long long show;                // whether `staged` begins by showing the state to the neighbours
};

// Where entry 0 of a unit is in a tiled array. Its entry j is j * TILE further on.
template <int ENTRIES>
INLINE long long tiled(long long unit) {
  return (unit & -TILE) * ENTRIES + (unit & (TILE - 1));
}

// The part of a Cell that does not depend on where the site keeps its own and its shared numbers.
struct Thread {
  const Arguments& a;
  int member, cell, site, pass;
  int n;  // steps since the tables began

  MEMBER Thread(const Arguments& a, int member, int cell, int site) : a(a), member(member), cell(cell), site(site) {}

  MEMBER long long unit() const { return member * a.cells + cell; }
  // The row of the time tables, which have one for every half step.
  MEMBER long long time() const { return 2 * n + a.passes[pass].half_steps; }
  MEMBER int neighbour(int number) const { return a.neighbours[number * a.cells + cell]; }

  MEMBER Real number(int j) const { return a.numbers[pass * NUMBERS + j]; }
  MEMBER Real uniform(int j) const { return (a.uniform + (long long)member * UNIFORM)[j]; }
  MEMBER Real local(int j) const { return (a.local + tiled<LOCAL>(unit()))[j * TILE]; }
  MEMBER Real timed(int j) const { return (a.timed + (time() * a.members + member) * TIMED)[j]; }
  MEMBER Real timed_local(int j) const {
    return (a.timed_local + tiled<TIMED_LOCAL>(time() * a.tiles * TILE + unit()))[j * TILE];
  }
  MEMBER int index(int j) const { return a.indices[j]; }
  MEMBER Real weight(int j) const { return a.weights[j]; }

  template <int DRAWS>
  MEMBER void normals(unsigned stream, unsigned first, Real* out) const {
    const unsigned* who = a.identities + 3LL * member;
    const long long step = a.step + n;
    UNROLL for (int draw = 0; draw < DRAWS; draw++) {
      const unsigned long long key[2] = {who[0], who[1]};
      const unsigned long long label = draw_label(step, stream + a.passes[pass].visit, first + draw);
      // The counter, as in cpu/normals.h: site, member, step and label.
      unsigned long long word[1][4] = {{unsigned(cell) * SITES + site, who[2], unsigned(step), label}};
      philox<1>(word, [&](int, int round, int which) { return round_key(key[which], round, which); });
      UNROLL for (int pair = 0; pair < 4; pair += 2) {
        const unsigned radial[1] = {unsigned(word[0][pair])}, angular[1] = {unsigned(word[0][pair + 1])};
        float normal[1][2];
        box_muller(radial, angular, normal);
        out[4 * draw + pair] = normal[0][0], out[4 * draw + pair + 1] = normal[0][1];
      }
    }
  }
};

// Copies a site's state into a frame, with 0 for what it does not have. The recursion is a loop at compile time, so
// that every index into the row is a constant and the row can stay in registers.
template <int SITE, int I = 0, class Cell>
INLINE void put_frame(const Cell& me, Real* frame) {
  constexpr int PLACE = state_place(SITE * WIDTH + I), FIRST = first_row(SITE);
  if constexpr (PLACE < 0) frame[I] = 0;
  else frame[I] = me.row(PLACE - FIRST);
  if constexpr (I + 1 < PARAMS) put_frame<SITE, I + 1>(me, frame);
}

// One pass over one site. `with_constant` calls it with the number of the pass's update as a constant.
template <int SITE, class Cell>
struct TakePass {
  Cell& me;

  template <int UPDATE>
  MEMBER void operator()(Constant<UPDATE>) const {
    me.template locate<SITE>();
    update<UPDATE, SITE, Real>(me);
  }
};

// Stage `number` of step `me.n`.
template <int SITE, class Cell>
INLINE void take_stage(Cell& me, int number) {
  const Arguments& a = me.a;
  LOOP for (me.pass = a.stages[number].first_pass; me.pass < a.stages[number + 1].first_pass; me.pass++) {
    with_constant<UPDATES>(a.passes[me.pass].update, TakePass<SITE, Cell>{me});
  }
  if (number == a.stage_count - 1 && a.frame_of[me.n] >= 0)
    put_frame<SITE>(me, a.frames + ((a.frame_of[me.n] * a.units + me.unit()) * SITES + SITE) * PARAMS);
}
