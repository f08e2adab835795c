// The generated functions reach their data through a Cell, which stands for one site:
//     row(i), set_row(i, value)                 what lasts: its state, and with stages on the host all its registers
//     work(i), set_work(i, value)               its scratch for one step
//     near(n, j), share(j, value)               shared value j of neighbouring cell n, and of this cell
//     number(j)                                 the numbers of the pass
//     uniform(j), local(j), timed(j), timed_local(j)    coefficients
//     index(j), weight(j)                       the tables of loops over neighbours
//     normals<DRAWS>(stream, first, out)        standard normals, four to a draw
// state_place(site * WIDTH + i) is where number i of a site's stored state is in the cell's row, or -1.
//
// The generated code also defines the sizes that a driver is compiled with:
//     SITES                                     sublattices
//     PARAMS, WIDTH                             numbers of a site's state, without and with the noise filters
//     ROW, WORK                                 numbers in a cell's row, and in its work
//     first_row(site), first_work(site)         where a sublattice's part of those begins
//     SITE_ROW, SITE_WORK                       the largest such part
//     NEIGHBOURS, SHARED                        cells that are read, and values that a cell shows
//     BUFFERS                                   copies of the shared values: 2 if a stage reads what others move in it
//     UPDATES, NUMBERS                          generated updates, and the numbers of a pass
//     UNIFORM, LOCAL, TIMED, TIMED_LOCAL        slots in the four tables of coefficients

constexpr int SHOW_STATE = 0;  // the update that only shows a site's state to its neighbours

// One update, run on every site. It takes the coefficients `half_steps` into the step, and adds `visit` to the stream
// of its random numbers.
struct Pass {  // sitecode.py makes these tables
  int update, half_steps, visit;
};

// Passes between which no site waits for its neighbours. They end where the next stage's begin. `reads` and `writes`
// are numbers of buffers.
struct Stage {
  int first_pass, reads, writes, reads_neighbours;
};

// A number as a type, so that a function can take it as an argument and still use it at compile time.
template <int N>
struct Constant {
  static constexpr int value = N;
};

// Calls `function` with `number` as a constant, so that each case gets code of its own.
// CUDA code must pass a function object: NVRTC up to 13.1 takes a generic lambda for host code, and refuses it.
template <int COUNT, class Function>
INLINE void with_constant(int number, Function function) {
  if (COUNT == 1 || number == COUNT - 1) function(Constant<COUNT - 1>());
  else if constexpr (COUNT > 1) with_constant<COUNT - 1>(number, function);
}
