// The twins of JAX's own factorisations, which kernels/internals/twins.py names. They follow
// LAPACK's conventions: for pivots and signs, and in dividing by zero.
#pragma once

#include "products.h"

constexpr int kMostSweeps = 40;  // Jacobi's method needs about 6

template <class V> V magnitude(V x) { return x < 0 ? -x : x; }

// The largest magnitude among some numbers, or 1 if all are zero. It is NaN unless all are finite.
template <class V> V scale_of(const V* x, Index count, Index stride = 1) {
  V largest{}, poison{};
  for (Index i = 0; i < count; ++i) {
    const V size = magnitude(x[i * stride]);
    largest = size > largest ? size : largest;
    poison += 0 * size;
  }
  return (largest > 0 ? largest : V{} + 1) + poison;
}

template <class Flags, class V>
void swap_where(Flags flags, V* x, V* y, Index count = 1, Index stride = 1) {
  for (Index i = 0; i < count * stride; i += stride) {
    const V first = x[i], second = y[i];
    x[i] = flags ? second : first, y[i] = flags ? first : second;
  }
}

template <class V> V strided_dot(const V* x, const V* y, Index count, Index stride) {
  V even{}, odd{};
  Index i = 0;
  for (; i + 1 < count; i += 2)
    even += x[i * stride] * y[i * stride], odd += x[(i + 1) * stride] * y[(i + 1) * stride];
  return even + (i < count ? odd + x[i * stride] * y[i * stride] : odd);
}

template <class G> void strict_cholesky(const Call& call) {
  using V = typename G::Number;
  const Index p = call.options[0];
  Scratch<V> a(p * p);
  each_problem<G>(call, [&](G problems) {
    problems.load(call.in[0], a.data());
    V failure{};
    for (Index j = 0; j < p; ++j) {
      const V pivot = a[j * p + j] - dot(&a[j * p], &a[j * p], j);
      failure = pivot <= 0 ? V{} + std::numeric_limits<typename G::Scalar>::quiet_NaN() : failure;
      const V scale = 1 / (a[j * p + j] = root(pivot));
      each_dot(&a[j * p], a.data(), p, j, j + 1, p,
               [&](Index i, V sum) { a[i * p + j] = (a[i * p + j] - sum) * scale; });
    }
    for (Index i = 0; i < p * p; ++i) a[i] += failure;
    problems.store(call.out[0], a.data());
  });
}

// The pivots and the permutation are whole numbers, in the matrix's floating type.
template <class G> void lu(const Call& call) {
  using T = typename G::Scalar;
  using V = typename G::Number;
  const Index p = call.options[0];
  Scratch<V> a(p * p), pivots(p), order(p);
  each_problem<G>(call, [&](G problems) {
    problems.load(call.in[0], a.data());
    for (Index i = 0; i < p; ++i) order[i] = V{} + T(i);
    for (Index j = 0; j < p; ++j) {
      V largest = magnitude(a[j * p + j]), chosen = V{} + T(j);
      for (Index i = j + 1; i < p; ++i) {
        const V size = magnitude(a[i * p + j]);
        chosen = size > largest ? V{} + T(i) : chosen;
        largest = size > largest ? size : largest;
      }
      pivots[j] = chosen;
      for (Index i = j + 1; i < p; ++i) {
        if (!any(chosen == T(i))) continue;
        swap_where(chosen == T(i), &a[j * p], &a[i * p], p);
        swap_where(chosen == T(i), &order[j], &order[i]);
      }
      const V scale = largest == 0 ? V{} + 1 : 1 / a[j * p + j];
      for (Index i = j + 1; i < p; ++i)
        add_multiple(&a[i * p + j + 1], -(a[i * p + j] *= scale), &a[j * p + j + 1], p - j - 1);
    }
    problems.store(call.out[0], a.data());
    problems.store(call.out[1], pivots.data());
    problems.store(call.out[2], order.data());
  });
}

template <class G> void triangular_solve(const Call& call) {
  using V = typename G::Number;
  const bool transposed = call.options[1], forwards = bool(call.options[0]) != transposed;
  const bool unit_diagonal = call.options[2];
  const Index p = call.options[3], width = call.options[4];
  const Index down = transposed ? 1 : p, along = transposed ? p : 1;
  Scratch<V> scratch(p * p), x(p * width);
  each_problem<G>(call, [&](G problems) {
    const V* a = problems.view(call.in[0], scratch.data());
    problems.load(call.in[1], x.data());
    for (Index step = 0; step < p; ++step) {
      const Index j = forwards ? step : p - 1 - step;
      if (!unit_diagonal) {
        const V scale = 1 / a[j * p + j];
        for (Index c = 0; c < width; ++c) x[j * width + c] *= scale;
      }
      for (Index i = forwards ? j + 1 : 0; i < (forwards ? p : j); ++i)
        add_multiple(&x[i * width], -a[i * down + j * along], &x[j * width], width);
    }
    problems.store(call.out[0], x.data());
  });
}

// Householder's thin QR of a matrix that is at least as tall as it is wide.
template <class G> void qr(const Call& call) {
  using V = typename G::Number;
  const Index n = call.options[0], p = call.options[1];
  Scratch<V> a(n * p), upper(p * p), taus(p);
  // Applies reflection j, whose vector is column j from the diagonal down, to the later columns.
  const auto reflect = [&](Index j) {
    V* vector = &a[j * p + j];
    for (Index c = 1; j + c < p; ++c) {
      const V share = taus[j] * strided_dot(vector, vector + c, n - j, p);
      for (Index i = 0; i < n - j; ++i) vector[i * p + c] -= share * vector[i * p];
    }
  };
  each_problem<G>(call, [&](G problems) {
    problems.load(call.in[0], a.data());
    for (Index j = 0; j < p; ++j) {
      V* column = &a[j * p + j];
      const V head = *column, scale = scale_of(column, n - j, p), inverse = 1 / scale;
      for (Index i = 0; i < n - j; ++i) column[i * p] *= inverse;
      const V below = j + 1 < n ? strided_dot(column + p, column + p, n - j - 1, p) : V{};
      const V length = root(below + *column * *column);
      const V image = 1 / *column < 0 ? length : -length;  // the reciprocal shows a zero's sign
      const V stretch = below == 0 ? V{} : 1 / (*column - image);
      taus[j] = below == 0 ? V{} : (image - *column) / image;
      for (Index i = 1; i < n - j; ++i) column[i * p] *= stretch;
      *column = V{} + 1;
      reflect(j);
      for (Index c = 0; c < p; ++c)
        upper[j * p + c] = c > j ? std::exchange(a[j * p + c], V{}) : V{};
      upper[j * p + j] = below == 0 ? head : image * scale;
    }
    for (Index j = p - 1; j >= 0; --j) {
      reflect(j);
      for (Index i = j; i < n; ++i) a[i * p + j] *= -taus[j];
      a[j * p + j] += 1;
    }
    problems.store(call.out[0], a.data());
    problems.store(call.out[1], upper.data());
  });
}

// Jacobi's rotation that makes [[first, off], [off, second]] diagonal. Where `off` is within the
// tolerance it is exactly the identity, so that no problem depends on its neighbours.
template <class V> struct Rotation {
  V tangent, cosine, sine;

  Rotation(V first, V second, V off, V tolerance) {
    const V cotangent = (second - first) / (2 * off), spread = root(1 + cotangent * cotangent);
    tangent = magnitude(off) > tolerance ? 1 / (cotangent + (cotangent < 0 ? -spread : spread)) : 0;
    cosine = 1 / root(1 + tangent * tangent);
    sine = tangent * cosine;
  }

  void apply(V* x, V* y, Index count, Index stride) const {
    for (Index i = 0; i < count * stride; i += stride) {
      const V first = x[i], second = y[i];
      x[i] = cosine * first - sine * second, y[i] = sine * first + cosine * second;
    }
  }
};

// Calls `rotate` on every pair of indices, again and again until it has nothing left to do.
template <class Rotate> void sweep(Index size, Rotate rotate) {
  bool moved = true;
  for (int count = 0; moved && count < kMostSweeps; ++count) {
    moved = false;
    for (Index i = 0; i < size; ++i)
      for (Index j = i + 1; j < size; ++j) moved |= rotate(i, j);
  }
}

// Of a symmetric matrix, of which the lower half is read, in increasing order.
template <class G> void eigenvalues(const Call& call) {
  using V = typename G::Number;
  const Index p = call.options[0];
  const auto eps = std::numeric_limits<typename G::Scalar>::epsilon();
  Scratch<V> a(p * p), values(p);
  each_problem<G>(call, [&](G problems) {
    problems.load(call.in[0], a.data());
    for (Index i = 0; i < p; ++i)
      for (Index j = 0; j < i; ++j) a[j * p + i] = a[i * p + j];
    const V scale = scale_of(a.data(), p * p), inverse = 1 / scale;
    for (Index i = 0; i < p * p; ++i) a[i] *= inverse;
    sweep(p, [&](Index i, Index j) {
      const V first = a[i * p + i], second = a[j * p + j], off = a[i * p + j];
      const V tolerance = eps * root(magnitude(first * second));
      if (!any(magnitude(off) > tolerance)) return false;
      const Rotation<V> rotation(first, second, off, tolerance);
      rotation.apply(&a[i * p], &a[j * p], p, 1);
      for (Index k = 0; k < p; ++k) a[k * p + i] = a[i * p + k], a[k * p + j] = a[j * p + k];
      a[i * p + i] = first - rotation.tangent * off, a[j * p + j] = second + rotation.tangent * off;
      a[i * p + j] = a[j * p + i] = magnitude(off) > tolerance ? 0 : off;
      return true;
    });
    for (Index i = 0; i < p; ++i) {
      values[i] = a[i * p + i] * scale;
      for (Index j = i; j > 0; --j)
        swap_where(values[j] < values[j - 1], &values[j], &values[j - 1]);
    }
    problems.store(call.out[0], values.data());
  });
}

// The thin SVD of a matrix that is at least as tall as it is wide, by rotating its columns until
// they are orthogonal. The left vector of a singular value of zero is zero.
template <class G> void svd(const Call& call) {
  using T = typename G::Scalar;
  using V = typename G::Number;
  const Index n = call.options[0], p = call.options[1];
  const T eps = std::numeric_limits<T>::epsilon() * std::sqrt(T(n));
  Scratch<V> a(n * p), right(p * p), values(p);
  const auto product = [&](Index i, Index j) { return strided_dot(&a[i], &a[j], n, p); };
  each_problem<G>(call, [&](G problems) {
    problems.load(call.in[0], a.data());
    const V scale = scale_of(a.data(), n * p), inverse = 1 / scale;
    for (Index i = 0; i < n * p; ++i) a[i] *= inverse;
    for (Index i = 0; i < p * p; ++i) right[i] = 0 * scale + T(i / p == i % p);
    for (Index i = 0; i < p; ++i) values[i] = product(i, i);
    sweep(p, [&](Index i, Index j) {
      const V off = product(i, j), tolerance = eps * root(values[i]) * root(values[j]);
      if (!any(magnitude(off) > tolerance)) return false;
      const Rotation<V> rotation(values[i], values[j], off, tolerance);
      rotation.apply(&a[i], &a[j], n, p);
      rotation.apply(&right[i * p], &right[j * p], p, 1);
      values[i] = product(i, i), values[j] = product(j, j);
      return any(rotation.tangent != 0);
    });
    for (Index i = 0; i < p; ++i) {
      const V length = root(values[i]), shrink = length == 0 ? V{} : 1 / length;
      for (Index k = 0; k < n; ++k) a[k * p + i] *= shrink;
      values[i] = length * scale;
      for (Index j = i; j > 0 && any(values[j] > values[j - 1]); --j) {
        const auto larger = values[j] > values[j - 1];
        swap_where(larger, &values[j], &values[j - 1]);
        swap_where(larger, &a[j], &a[j - 1], n, p);
        swap_where(larger, &right[j * p], &right[(j - 1) * p], p);
      }
    }
    problems.store(call.out[0], values.data());
    problems.store(call.out[1], a.data());
    problems.store(call.out[2], right.data());
  });
}
