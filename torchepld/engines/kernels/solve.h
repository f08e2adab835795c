// Solves the system (matrix | right side), and leaves the solution in its last column.
// Lanes cannot pivot, so this goes by the normal equations, which need no pivoting.
template <class V, int N>
INLINE void solve_dense(V (&system)[N][N + 1]) {
  V normal[N][N + 1];
  for (int a = 0; a < N; a++)
    for (int b = a; b <= N; b++) {
      V sum = constant(0.0);
      for (int k = 0; k < N; k++) sum = fused(system[k][a], system[k][b], sum);
      normal[a][b] = sum;
    }
  for (int a = 0; a < N; a++) {
    normal[a][a] = constant(1.0) / normal[a][a];
    for (int b = a + 1; b < N; b++) {
      const V factor = -(normal[a][b] * normal[a][a]);
      for (int k = b; k <= N; k++) normal[b][k] = fused(factor, normal[a][k], normal[b][k]);
    }
  }
  for (int a = N - 1; a >= 0; a--) {
    V sum = normal[a][N];
    for (int b = a + 1; b < N; b++) sum = fused(-normal[a][b], system[b][N], sum);
    system[a][N] = sum * normal[a][a];
  }
}
