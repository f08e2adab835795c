// The standard normals of a row. A hash keeps its words in 64-bit lanes, so float lanes take two: the even and the odd.

constexpr int HALVES = 8 / sizeof(Real);
constexpr int HASHES_AT_ONCE = REGISTERS == 32 ? 6 : 3;  // each takes four registers

// The words (LANES,) of a row's lanes, as one of its hashes takes them.
INLINE Wides words_of_hash(const int* words, int half) {
  if constexpr (HALVES == 2) return (Wides)(*(const Words*)words) >> 32 * half;
  else return lengthen(*(const HalfWords*)words);
}

// What stays the same throughout a block.
struct Keys {
  Wides member[HALVES], of_round[HALVES][PHILOX_ROUNDS][2];

  explicit Keys(const int* identities) {  // (3, LANES): the two key words and the counter word
    for (int half = 0; half < HALVES; half++) {
      member[half] = words_of_hash(identities + 2 * LANES, half);
      for (int round = 0; round < PHILOX_ROUNDS; round++)
        for (int which = 0; which < 2; which++)
          of_round[half][round][which] = round_key(words_of_hash(identities + which * LANES, half), round, which);
    }
  }
};

// Runs the hashes from FIRST on, as many at a time as fit in the registers.
template <int FIRST, int TOTAL>
INLINE void hash_from(Wides (&word)[TOTAL][4], const Keys& keys) {
  constexpr int COUNT = TOTAL - FIRST < HASHES_AT_ONCE ? TOTAL - FIRST : HASHES_AT_ONCE;
  const auto key = [&](int n, int round, int which) { return keys.of_round[(FIRST + n) % HALVES][round][which]; };
  philox<COUNT>(word + FIRST, key);
  if constexpr (FIRST + COUNT < TOTAL) hash_from<FIRST + COUNT>(word, keys);
}

// Four for each draw, from the one whose `label` is given on.
template <int DRAWS>
INLINE void draw_normals(const Keys& keys, const int* cells, unsigned site, unsigned step, unsigned label, Vector* out) {
  constexpr int HASHES = DRAWS * HALVES;
  Wides word[HASHES][4];
  UNROLL for (int n = 0; n < HASHES; n++) {
    // The counter: site, member, step and label. It does not depend on the lane that a site happens to have.
    word[n][0] = (Wides)((Words)words_of_hash(cells, n % HALVES) * SITES + site);
    word[n][1] = keys.member[n % HALVES];
    word[n][2] = Wides() + step;
    word[n][3] = Wides() + (label + n / HALVES);
  }
  hash_from<0>(word, keys);
  // Box-Muller works on floats. Float lanes give it one pair of a draw at a time, and double lanes both.
  Words radial[HASHES], angular[HASHES];
  UNROLL for (int n = 0; n < HASHES; n++) {
    if constexpr (HALVES == 2) {
      const Wides *even = word[n - n % 2] + 2 * (n % 2), *odd = word[n - n % 2 + 1] + 2 * (n % 2);
      radial[n] = weave(even[0], odd[0]), angular[n] = weave(even[1], odd[1]);
    } else {
      radial[n] = pack(word[n][0], word[n][2]), angular[n] = pack(word[n][1], word[n][3]);
    }
  }
  Floats normal[HASHES][2];
  box_muller(radial, angular, normal);
  // Back into the order of the draws, and for double lanes into their precision.
  UNROLL for (int n = 0; n < 4 * DRAWS; n++) {
    if constexpr (HALVES == 2) out[n] = (Vector)normal[n / 2][n % 2];
    else out[n] = (Vector)widen(normal[n / 4][n % 2], n % 4 / 2);
  }
}
