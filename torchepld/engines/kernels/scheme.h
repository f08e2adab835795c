// The integrators, as stages of one shape: from the slope k at the stage's point,
//     sum += weight k,    next point = y + ahead k,    and after the last stage y = sum, with c normalised.
// The implicit midpoint rule is a fixed-point iteration in which only the last stage has weight.
//
// The generated functions reach their data through a Cell:
//     y(i), slope(i, k)                          parameter i of the cell at the stage's point, and its derivative
//     near(n, j), share(j, value)                shared value j of neighbour n, and of this cell
//     noise(j), set_noise(j, value)              the noise of this step
//     memory(j), set_memory(j, value)            the states of the noise filters
//     normals<COUNT>(stream, site, draw, out)    standard normals
//     uniform(j), local(j), timed(j), timed_local(j)    coefficients

constexpr int DYNAMIC = SITES * PARAMS;
constexpr int MEMORY = SITES * (WIDTH - PARAMS);
constexpr bool MIDPOINT = STAGES != 4;

struct Stage {
  Real ahead, weight;
  int half_steps;  // since the step began
};

INLINE Stage stage_of(int stage, double dt) {
  if (MIDPOINT) return {Real(dt / 2), Real(stage == STAGES - 1 ? dt : 0), 1};
  return {Real(stage == 2 ? dt : dt / 2), Real(stage == 0 || stage == 3 ? dt / 6 : dt / 3), (stage + 1) / 2};
}

template <class V>
INLINE void normalise(V* y) {
  UNROLL for (int site = 0; site < SITES; site++) {
    V* c = y + site * PARAMS;
    V real = c[0] * c[0], imag = c[LEVELS] * c[LEVELS];
    UNROLL for (int n = 1; n < LEVELS; n++) {
      real = fused(c[n], c[n], real);
      imag = fused(c[LEVELS + n], c[LEVELS + n], imag);
    }
    const V inverse = constant(1.0) / root(real + imag);
    UNROLL for (int n = 0; n < 2 * LEVELS; n++) c[n] = c[n] * inverse;
  }
}
