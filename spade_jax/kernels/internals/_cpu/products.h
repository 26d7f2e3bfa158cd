// The sums of squares that kernels/primitives/products.py defines. Matrices are stored by rows.
#pragma once

#include <array>

#include "packs.h"

// A tile of sums fills most of the registers.
constexpr int kTall = 4, kWide = kPackBytes == 64 ? 4 : 2;
// A tile of one row needs this many sums to hide the latency of each.
constexpr int kWidest = 8;

// Left alone, GCC loads a pack again for each of its two products, and the loads then set the pace.
template <class P> P in_register(P pack) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  asm("" : "+x"(pack));
#endif
  return pack;
}

// The products of `x` with `Count` consecutive rows, over `length` numbers.
template <int Count, class V>
[[gnu::always_inline]] inline auto dots(const V* x, const V* rows, Index stride, Index length) {
  std::array<V, Count> sums{};
  Index i = 0;
  if constexpr (std::is_arithmetic_v<V>) {
    const auto pack = [&](const V* row) { return ((const Unaligned<V>*)(row + i))->pack; };
    Pack<V> packs[Count] = {};
    for (; i + kLanes<V> <= length; i += kLanes<V>)
      for (int k = 0; k < Count; ++k) packs[k] += pack(x) * pack(rows + k * stride);
    for (int k = 0; i && k < Count; ++k) sums[k] = sum_of_lanes(packs[k], kEachLane<V>);
  }
  for (; i < length; ++i)
    for (int k = 0; k < Count; ++k) sums[k] += x[i] * rows[k * stride + i];
  return sums;
}

template <class V> V dot(const V* x, const V* y, Index length) {
  return dots<1>(x, y, 0, length)[0];
}

// Passes `use` each row's number from `i` to `end`, and its product with `x`.
template <class V, class Use>
void each_dot(const V* x, const V* rows, Index stride, Index length, Index i, Index end, Use use) {
  for (; i + kTall <= end; i += kTall) {
    const auto sums = dots<kTall>(x, rows + i * stride, stride, length);
    for (int k = 0; k < kTall; ++k) use(i + k, sums[k]);
  }
  for (; i < end; ++i) use(i, dot(x, rows + i * stride, length));
}

template <class V, class S>
void add_multiple(V* __restrict y, S multiple, const V* x, Index length) {
  for (Index i = 0; i < length; ++i) y[i] += multiple * x[i];
}

// A design whose columns are `height` packs each. A lone problem has a row in each lane.
template <class G> struct Design {
  using T = typename G::Scalar;
  using V = typename G::Number;
  static constexpr int kPanelBytes = 24 << 10;  // of rows, which stay in the first cache
  Index rows, size, height;                     // zeros fill the height to a multiple of kTall
  std::vector<Pack<T>> packs;                   // by rows, with room for the last tile to overrun
  // Memory is as slow as the Gram matrix's products, so each of their steps fetches some ahead.
  std::uintptr_t ahead = 0;
  Index pace;

  Design(Index n, Index p)
      : rows(n),
        size(p),
        height((G::packs(n) + kTall - 1) / kTall * kTall),
        packs(height * p + kWidest),
        pace(kPackBytes * 2 * kTall * kWide / (p + kTall) + 1) {}

  // Loads the packs from `begin` to `end` of each column, and aims at those that come next.
  void load(G problems, const Array& array, Index begin, Index end) {
    T* start = problems.address(array);
    const Index p = size, whole = std::min(end, rows / kLanes<T>);
    ahead = std::uintptr_t(start) + (G::kWidth > 1 ? rows + begin : end) * p * kPackBytes;
    if constexpr (G::kWidth > 1)
      return problems.load(array, &packs[begin * p], begin * p, (end - begin) * p);
    Pack<T>* to = packs.data();
    for (Index i = begin; i < whole; ++i)
      interleave<false>(start + i * kLanes<T> * p, p, kLanes<T>, p, to + i * p);
    for (Index row = whole * kLanes<T>; whole < end && row < rows; ++row)
      for (Index j = 0; j < p; ++j) to[whole * p + j][row % kLanes<T>] = start[row * p + j];
  }

  struct Columns {
    const Pack<T>* first;
    Index apart, down;
  };

  // Adds to sums[a][b] the product of columns a < tall of `left` and b < wide, over some packs.
  // Inlined, its loop runs out of registers.
  template <int Tall, bool Fetch = false>
  [[gnu::noinline]] void add_products(Columns left, Index tall, Index wide, Index begin, Index end,
                                      V* sums) {
    constexpr int Wide = Tall == 1 ? kWidest : kWide;
    const Index p = size, step = pace;
    std::uintptr_t next = ahead;
    for (Index b = 0; b < wide; b += Wide) {
      Pack<T> tile[Tall * Wide] = {};
      for (Index i = begin; i < end; ++i) {
        if (Fetch) __builtin_prefetch((const void*)(next += step), 0, 2);
#pragma GCC unroll 16
        for (int a = 0; a < Tall; ++a) {
          const Pack<T> x = in_register(left.first[a * left.apart + i * left.down]);
#pragma GCC unroll 16
          for (int k = 0; k < Wide; ++k) tile[a * Wide + k] += x * packs[i * p + b + k];
        }
      }
#pragma GCC unroll 16
      for (int k = 0; k < Tall * Wide; ++k)
        if (k / Wide < tall && b + k % Wide < wide)
          sums[k / Wide * p + b + k % Wide] += G::total(tile[k]);
    }
    ahead = next;
  }

  // Loads the design a panel at a time, and sums the lower half of its Gram matrix meanwhile.
  void load_and_square(G problems, const Array& array, V* gram) {
    std::fill_n(gram, size * size, V{});
    const Index panel = std::max<Index>(kPanelBytes / (kPackBytes * size), 48);
    for (Index begin = 0; begin < G::packs(rows); begin += panel) {
      const Index end = std::min(begin + panel, G::packs(rows));
      load(problems, array, begin, end);
      for (Index j = 0; j < size; j += kTall) {
        const Index wide = std::min(j + kTall, size);
        add_products<kTall, true>({&packs[j], 1, size}, wide - j, wide, begin, end,
                                  gram + j * size);
      }
    }
  }

  template <int Tall> void squared_residuals(const Pack<T>* responses, const V* theta, V* rss) {
    constexpr int Deep = Tall == 1 ? kTall : 2;  // packs of rows that share each coefficient
    Pack<T> sums[Tall] = {};
    for (Index i = 0; i < height; i += Deep) {
      Pack<T> tile[Tall * Deep];
#pragma GCC unroll 16
      for (int k = 0; k < Tall * Deep; ++k) tile[k] = responses[k / Deep * height + i + k % Deep];
      for (Index j = 0; j < size; ++j)
#pragma GCC unroll 16
        for (int k = 0; k < Tall * Deep; ++k)
          tile[k] -= packs[(i + k % Deep) * size + j] * theta[k / Deep * size + j];
#pragma GCC unroll 16
      for (int k = 0; k < Tall * Deep; ++k) sums[k / Deep] += tile[k] * tile[k];
    }
    for (int a = 0; a < Tall; ++a) rss[a] = G::total(sums[a]);
  }
};

template <class G> void gram(const Call& call) {
  const Index size = call.options[1];
  Design<G> design(call.options[0], size);
  std::vector<typename G::Number> sums(size * size);
  each_problem<G>(call, [&](G problems) {
    design.load_and_square(problems, call.in[0], sums.data());
    for (Index i = 0; i < size; ++i)
      for (Index j = 0; j < i; ++j) sums[j * size + i] = sums[i * size + j];
    problems.store(call.out[0], sums.data());
  });
}

template <class G> void gram_of_rows(const Call& call) {
  using V = typename G::Number;
  const Index size = call.options[0], length = call.in[0].size / size;
  std::vector<V> scratch(G::kWidth > 1 ? call.in[0].size : 0), sums(size * size);
  each_problem<G>(call, [&](G problems) {
    const V* rows = problems.view(call.in[0], scratch.data());
    for (Index i = 0; i < size; ++i)
      each_dot(rows + i * length, rows, length, length, 0, i + 1,
               [&](Index j, V sum) { sums[i * size + j] = sums[j * size + i] = sum; });
    problems.store(call.out[0], sums.data());
  });
}

constexpr int kMostPowers = 8;  // one more than HIGHEST_DEGREE

template <class G> void power_sums(const Call& call) {
  using P = Pack<typename G::Scalar>;
  const Index size = call.options[0], length = call.in[0].size / 2, height = G::packs(length);
  std::vector<P> x(height), y(height), term(height);
  std::vector<typename G::Number> sums(size * size);
  each_problem<G>(call, [&](G problems) {
    problems.load(call.in[0], x.data(), 0, length);
    problems.load(call.in[0], y.data(), length, length);
    std::fill_n((typename G::Number*)term.data(), length, typename G::Number{} + 1);
    for (Index i = 0; i < size; ++i) {
      P totals[kMostPowers] = {};
      for (Index k = 0; k < height; ++k) {
        P product = std::exchange(term[k], term[k] * x[k]);
#pragma GCC unroll 16
        for (int j = 0; j < kMostPowers; ++j)
          if (i + j < size) {
            totals[j] += product;
            product *= y[k];
          }
      }
#pragma GCC unroll 16
      for (int j = 0; j < kMostPowers; ++j)
        if (i + j < size) sums[i * size + j] = G::total(totals[j]);
    }
    problems.store(call.out[0], sums.data());
  });
}
