// The general products that kernels/primitives/products.py defines. Matrices are stored by rows.
#pragma once

#include "products.h"

// The shape of a product whose left or right factor is stored transposed.
template <bool LeftTransposed, bool RightTransposed> struct Product {
  Index tall, deep, wide;

  // The right factor comes first. The left one is a stack of vectors, unless it is transposed.
  explicit Product(const Call& call)
      : tall(LeftTransposed ? call.in[1].size / call.options[0] : call.vectors),
        deep(LeftTransposed ? call.options[0] : call.in[1].size),
        wide(call.in[0].size / deep) {}

  // Interleaving pays only where a row of the right factor would leave lanes empty.
  template <class T> static bool suits_lanes(const Call& call) {
    const Product shape(call);
    const auto [m, k, n] = shape;
    const bool short_rows = RightTransposed ? k < 2 * kLanes<T> : n < kLanes<T>;
    const Index most = RightTransposed ? 1024 : 512;
    return call.problems >= 4 && std::max({m * k, k * n, m * n}) <= most &&
           (short_rows || m * k * n <= 256);
  }

  // Where the packs of a matrix lie: `down` numbers from row to row, and `apart` within a row,
  // but for the last of them, which may overlap the one before.
  template <class T> struct Packs {
    T* first;
    Index down, apart, last;
    T* column(Index j) const { return first + std::min(j * apart, last); }
  };

  // Columns `j` to `j + Wide` of the rows from `i` on, as far as whole tiles reach.
  template <int Tall, int Wide, class V, class T>
  [[gnu::noinline]] Index tiles(const V* left, Packs<const T> right, Packs<T> out, Index i,
                                Index j) const {
    const Index down = LeftTransposed ? 1 : deep, along = LeftTransposed ? tall : 1;
    const T* columns[Wide];
    for (int b = 0; b < Wide; ++b) columns[b] = right.column(j + b);
    for (const Index rows = tall, depth = deep; i + Tall <= rows; i += Tall) {
      Pack<T> sums[Tall * Wide] = {};
      for (Index l = 0; l < depth; ++l)
#pragma GCC unroll 16
        for (int k = 0; k < Tall * Wide; ++k)
          sums[k] += left[(i + k / Wide) * down + l * along] *
                     ((const Unaligned<T>*)(columns[k % Wide] + l * right.down))->pack;
#pragma GCC unroll 16
      for (int k = 0; k < Tall * Wide; ++k)
        ((Unaligned<T>*)(out.column(j + k % Wide) + (i + k / Wide) * out.down))->pack = sums[k];
    }
    return i;
  }

  template <int Wide = kWide, class V, class T>
  void multiply(const V* left, Packs<const T> right, Packs<T> out, Index packs, Index j = 0) const {
    for (; j + Wide <= packs; j += Wide) {
      const Index done = tall < kTall ? 0 : tiles<kTall, Wide>(left, right, out, 0, j);
      if (done < tall) tiles<1, Wide>(left, right, out, done, j);
    }
    if constexpr (Wide > 1) multiply<Wide / 2>(left, right, out, packs, j);
  }

  template <class T> void run(const Call& call, Group<T, true>) const {
    constexpr Index W = kLanes<T>;
    Scratch<Pack<T>> left(tall * deep), right(deep * wide), out(tall * wide);
    const Index down = RightTransposed ? W : wide * W, apart = RightTransposed ? deep * W : W;
    each_problem<Group<T, true>>(call, [&](auto problems) {
      if (problems.problem == call.first || call.in[0].problem_stride)
        problems.load(call.in[0], right.data());
      if (problems.problem == call.first || call.in[1].problem_stride)
        problems.load(call.in[1], left.data(), 0, tall * deep);
      multiply(left.data(), Packs<const T>{(T*)right.data(), down, apart, wide * apart},
               Packs<T>{(T*)out.data(), wide * W, W, wide * W}, wide);
      problems.store(call.out[0], out.data(), 0, tall * wide);
    });
  }

  template <class T> void run(const Call& call, Group<T, false>) const {
    constexpr Index W = kLanes<T>;
    const Index packs = (wide + W - 1) / W, last = std::max<Index>(wide - W, 0);
    const bool narrow = wide < W, by_dots = tall < kTall || (narrow && deep >= 2 * W);
    const bool copies = RightTransposed ? !by_dots : narrow;
    Scratch<Pack<T>> copy(copies ? deep * packs : 0), padded(narrow ? tall : 0);
    each_problem<Group<T, false>>(call, [&](auto problem) {
      T *left = problem.address(call.in[1]), *right = problem.address(call.in[0]);
      T* out = problem.address(call.out[0]);
      if (RightTransposed && by_dots) {
        for (Index i = 0; i < tall; ++i)
          each_dot(left + i * deep, right, deep, deep, 0, wide,
                   [&](Index j, T sum) { out[i * wide + j] = sum; });
        return;
      }
      for (Index j = 0; RightTransposed && j < packs; ++j)
        interleave<false>(right + std::min(j * W, last) * deep, deep, std::min(wide, W), deep,
                          &copy[j * deep]);
      for (Index l = 0; !RightTransposed && narrow && l < deep; ++l)
        copy[l] = load_part(right + l * wide, wide, (deep - l) * wide);
      multiply(left,
               copies ? Packs<const T>{(T*)copy.data(), W, deep * W, packs * deep * W}
                      : Packs<const T>{right, wide, W, last},
               narrow ? Packs<T>{(T*)padded.data(), W, W, 0} : Packs<T>{out, wide, W, last}, packs);
      for (Index i = 0; narrow && i < tall; ++i)
        store_part(out + i * wide, padded[i], wide, (tall - i) * wide);
    });
  }

  // These move `count` numbers of a pack, or all of it if there is `room`: what lies beyond a
  // row is either ignored, or written again by the next row.
  template <class T> static Pack<T> load_part(const T* from, Index count, Index room) {
    if (room >= kLanes<T>) return ((const Unaligned<T>*)from)->pack;
    Pack<T> pack{};
    for (Index j = 0; j < count; ++j) pack[j] = from[j];
    return pack;
  }
  template <class T> static void store_part(T* to, Pack<T> pack, Index count, Index room) {
    if (room >= kLanes<T>)
      ((Unaligned<T>*)to)->pack = pack;
    else
      for (Index j = 0; j < count; ++j) to[j] = pack[j];
  }
};

using Combine = Product<false, false>;
using Inner = Product<false, true>;
using Cross = Product<true, false>;

template <class G> void combine(const Call& call) { Combine(call).run(call, G{}); }
template <class G> void inner(const Call& call) { Inner(call).run(call, G{}); }
template <class G> void cross(const Call& call) { Cross(call).run(call, G{}); }
