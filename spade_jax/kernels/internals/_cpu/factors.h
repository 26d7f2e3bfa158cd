// The factorisations and solves that kernels/primitives/linalg.py offers.
#pragma once

#include "products.h"

template <class V> V reciprocal_root(V value, V floor) {
  return value > floor ? 1 / root(value > floor ? value : V{} + 1) : V{};
}

// A lower triangle, with the reciprocal of each pivot that is not zero.
template <class G> struct Triangle {
  using V = typename G::Number;
  Index size;
  std::vector<V> scratch, reciprocals;
  const V* entries = scratch.data();

  explicit Triangle(Index p) : size(p), scratch(p * p), reciprocals(p) {}

  void invert_pivots() {
    for (Index i = 0; i < size; ++i) {
      const V pivot = entries[i * size + i];
      reciprocals[i] = pivot == 0 ? V{} : 1 / pivot;
    }
  }

  // Turns the lower half of a symmetric matrix in `scratch` into its Cholesky factor.
  void factor() {
    using T = typename G::Scalar;
    const Index p = size;
    const auto row = [p, start = scratch.data()](Index i) { return start + i * p; };
    for (Index j = 0; j < p; ++j) {
      const V floor = T(4 * p) * std::numeric_limits<T>::epsilon() * row(j)[j];
      const V pivot = row(j)[j] - dot(row(j), row(j), j), scale = reciprocal_root(pivot, floor);
      row(j)[j] = pivot * scale;
      reciprocals[j] = scale + 0 * pivot;  // which keeps NaN
      each_dot(row(j), row(0), p, j, j + 1, p, [&](Index i, V sum) {
        row(i)[j] = (row(i)[j] - sum) * scale;
        row(j)[i] = V{};
      });
    }
  }

  // For a right side of packs: those of the problems, or of one problem's vectors. Several rows
  // are summed at once, since each sum must wait for its last term.
  template <int Step, int Tall = kTall, class P>
  void solve_packs(P* __restrict x, Index i = 0) const {
    const Index p = size, first = Step > 0 ? 0 : p - 1;
    const Index down = Step > 0 ? p : -1, along = Step > 0 ? 1 : -p;
    for (P* known = x + first; i + Tall <= p; i += Tall) {
      const V* rows = entries + first * (p + 1) + i * down;
      P sums[Tall];
#pragma GCC unroll 16
      for (int k = 0; k < Tall; ++k) sums[k] = known[Step * (i + k)];
      for (Index j = 0; j < i; ++j)
#pragma GCC unroll 16
        for (int k = 0; k < Tall; ++k) sums[k] -= rows[k * down + j * along] * known[Step * j];
#pragma GCC unroll 16
      for (int k = 0; k < Tall; ++k) {
#pragma GCC unroll 16
        for (int j = 0; j < k; ++j) sums[k] -= rows[k * down + (i + j) * along] * sums[j];
        known[Step * (i + k)] = sums[k] *= reciprocals[first + Step * (i + k)];
      }
    }
    if constexpr (Tall > 1) solve_packs<Step, 1>(x, i);
  }

  template <class X> void solve(X* __restrict x) const {
    if constexpr (std::is_arithmetic_v<X>)
      for (Index i = 0; i < size; ++i)
        x[i] = (x[i] - dot(entries + i * size, x, i)) * reciprocals[i];
    else
      solve_packs<1>(x);
  }

  template <class X> void solve_transposed(X* __restrict x) const {
    if constexpr (std::is_arithmetic_v<X>)
      for (Index i = size - 1; i >= 0; --i)
        add_multiple(x, -(x[i] *= reciprocals[i]), entries + i * size, i);
    else
      solve_packs<-1>(x);
  }
};

template <class G> void cholesky(const Call& call) {
  Triangle<G> lower(call.options[0]);
  each_problem<G>(call, [&](G problems) {
    problems.load(call.in[0], lower.scratch.data());
    lower.factor();
    problems.store(call.out[0], lower.scratch.data());
  });
}

template <class G> void substitute(const Call& call) {
  Triangle<G> lower(call.in[1].size);
  Scratch<Pack<typename G::Scalar>> packs(lower.size);
  const auto solve_each = [&](auto vectors) {
    auto* x = (typename decltype(vectors.problems)::Number*)packs.data();
    for (Index v = 0; v < vectors.size(); ++v) {
      vectors[v].load(call.in[1], x);
      call.options[0] ? lower.solve_transposed(x) : lower.solve(x);
      vectors[v].store(call.out[0], x);
    }
  };
  each_problem<G>(call, [&](G problems) {
    lower.entries = problems.view(call.in[0], lower.scratch.data());
    lower.invert_pivots();
    using InLanes = Group<typename G::Scalar, true>;
    if (G::kWidth > 1 || call.vectors >= kTall)
      solve_each(VectorsOf<InLanes>{call, {problems.problem, 0, problems.count, false}});
    else if constexpr (G::kWidth == 1)
      solve_each(VectorsOf<G>{call, problems});
  });
}

template <class G> void solve_shifted(const Call& call) {
  using V = typename G::Number;
  const Index size = call.options[0], count = call.in[1].size, each = call.in[2].size / count;
  Triangle<G> lower(size);
  std::vector<V> matrix(size * size), shifts(count), x(count * each);
  each_problem<G>(call, [&](G problems) {
    problems.load(call.in[0], matrix.data());
    problems.load(call.in[1], shifts.data());
    problems.load(call.in[2], x.data());
    for (Index s = 0; s < count; ++s) {
      std::copy(matrix.begin(), matrix.end(), lower.scratch.begin());
      for (Index i = 0; i < size; ++i) lower.scratch[i * size + i] += shifts[s];
      lower.factor();
      for (Index i = s * each; i < (s + 1) * each; i += size)
        lower.solve(&x[i]), lower.solve_transposed(&x[i]);
    }
    problems.store(call.out[0], x.data());
  });
}

template <class G> void condition(const Call& call) {
  using V = typename G::Number;
  const Index size = call.in[1].size;
  Triangle<G> lower(size);
  std::vector<V> lengths(size), x(size);
  each_problem<G>(call, [&](G problems) {
    const V* entries = lower.entries = problems.view(call.in[0], lower.scratch.data());
    lower.invert_pivots();
    problems.load(call.in[1], x.data());
    V estimate{};
    const auto raise_to = [&](V value) {
      value = value == value ? value : V{} + std::numeric_limits<typename G::Scalar>::infinity();
      estimate = value > estimate ? value : estimate;
    };
    for (Index i = 0; i < size; ++i) {
      const V pivot = entries[i * size + i];
      x[i] *= lengths[i] = root(dot(entries + i * size, entries + i * size, i + 1));
      raise_to(lengths[i] / (pivot > 0 ? pivot : 0 - pivot));
    }
    lower.solve(x.data());
    const V once = dot(x.data(), x.data(), size);
    lower.solve_transposed(x.data());
    for (Index i = 0; i < size; ++i) x[i] *= lengths[i];
    raise_to(root(dot(x.data(), x.data(), size) / once));
    problems.store(call.out[0], &estimate);
    problems.store(call.out[1], lengths.data());
  });
}

template <class G> void orthogonalise(const Call& call) {
  using V = typename G::Number;
  const Index count = call.in[1].size, length = call.in[0].size / count;
  std::vector<V> directions(count * length), floor(count), lower(count * count);
  std::vector<V> other(length), coordinates(count);
  each_problem<G>(call, [&](G problems) {
    problems.load(call.in[0], directions.data());
    problems.load(call.in[1], floor.data());
    for (Index j = 0; j < count; ++j) {
      V* direction = &directions[j * length];
      const V length2 = dot(direction, direction, length);
      const V scale = reciprocal_root(length2, floor[j]);
      for (Index i = 0; i < length; ++i) direction[i] *= scale;
      lower[j * count + j] = length2 * scale;
      each_dot(direction, directions.data(), length, length, j + 1, count, [&](Index i, V sum) {
        lower[i * count + j] = sum;
        add_multiple(&directions[i * length], -sum, direction, length);
      });
    }
    problems.store(call.out[0], directions.data());
    problems.store(call.out[1], lower.data());
    const VectorsOf<G> vectors{call, problems};
    for (Index v = 0; v < vectors.size(); ++v) {
      vectors[v].load(call.in[2], other.data());
      for (Index j = 0; j < count; ++j) {
        coordinates[j] = dot(&directions[j * length], other.data(), length);
        add_multiple(other.data(), -coordinates[j], &directions[j * length], length);
      }
      vectors[v].store(call.out[2], coordinates.data());
      vectors[v].store(call.out[3], other.data());
    }
  });
}

template <class G> void normal_equations(const Call& call) {
  using V = typename G::Number;
  const Index size = call.out[1].size;
  Design<G> design(call.in[1].size, size);
  Triangle<G> lower(size);
  std::vector<Pack<typename G::Scalar>> responses(kTall * design.height);
  std::vector<V> theta(kTall * size), rss(kTall);
  // Several responses share each pass over the design.
  const auto fit = [&](auto tall, VectorsOf<G> vectors, Index first) {
    for (int a = 0; a < tall; ++a)
      vectors[first + a].load(call.in[1], &responses[a * design.height]);
    std::fill_n(theta.data(), tall * size, V{});
    design.template add_products<tall>({responses.data(), design.height, 1}, tall, size, 0,
                                       design.height, theta.data());
    for (int a = 0; a < tall; ++a) {
      lower.solve(&theta[a * size]);
      vectors[first + a].store(call.out[1], &theta[a * size]);
      lower.solve_transposed(&theta[a * size]);
    }
    design.template squared_residuals<tall>(responses.data(), theta.data(), rss.data());
    for (int a = 0; a < tall; ++a) vectors[first + a].store(call.out[2], &rss[a]);
  };
  each_problem<G>(call, [&](G problems) {
    design.load_and_square(problems, call.in[0], lower.scratch.data());
    lower.factor();
    problems.store(call.out[0], lower.scratch.data());
    const VectorsOf<G> vectors{call, problems};
    Index v = 0;
    for (; v + kTall <= vectors.size(); v += kTall)
      fit(std::integral_constant<int, kTall>(), vectors, v);
    for (; v < vectors.size(); ++v) fit(std::integral_constant<int, 1>(), vectors, v);
  });
}
