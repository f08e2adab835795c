// Solves the system (matrix | right side). Lanes cannot pivot, so this goes by Gram-Schmidt on the columns, which needs
// no pivoting and, unlike the normal equations, does not square the condition number.
template <class V, int N>
INLINE void solve_dense(V (&system)[N][N + 1], V (&solution)[N]) {
  // The columns become orthogonal but are not normalised, which needs no root. Above its diagonal, `triangle` has the
  // multiples that were taken off. On it, it has the columns' inverse squared lengths.
  V triangle[N][N + 1];
  for (int a = 0; a < N; a++) {
    for (int b = a; b <= N; b++) {
      V overlap = constant(0.0);
      for (int k = 0; k < N; k++) overlap = fused(system[k][a], system[k][b], overlap);
      triangle[a][b] = b == a ? constant(1.0) / overlap : overlap * triangle[a][a];
      for (int k = 0; b > a && k < N; k++) system[k][b] = fused(-triangle[a][b], system[k][a], system[k][b]);
    }
  }
  // Back substitution. The triangular factor has ones on its diagonal.
  for (int a = N - 1; a >= 0; a--) {
    solution[a] = triangle[a][N];
    for (int b = a + 1; b < N; b++) solution[a] = fused(-triangle[a][b], solution[b], solution[a]);
  }
}
