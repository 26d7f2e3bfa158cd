// SIMD vectors, and the two ways to fill their lanes with a batch of problems.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <memory>
#include <type_traits>
#include <utility>
#include <vector>

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kPackBytes = 64;
#elif defined(__AVX2__)
constexpr int kPackBytes = 32;
#else
constexpr int kPackBytes = 16;
#endif

template <class T> struct Simd {
  typedef T Pack __attribute__((vector_size(kPackBytes)));
  struct __attribute__((packed)) Unaligned {
    Pack pack;
  };
};
template <class T> using Pack = typename Simd<T>::Pack;
template <class T> using Unaligned = typename Simd<T>::Unaligned;
template <class T> constexpr int kLanes = kPackBytes / sizeof(T);
template <class T> constexpr auto kEachLane = std::make_integer_sequence<int, kLanes<T>>();

template <class V> V root(V x) {
  if constexpr (std::is_arithmetic_v<V>)
    return std::sqrt(x);
  else
    for (unsigned lane = 0; lane < sizeof x / sizeof x[0]; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}

template <int Block = 1, class P, int... Lane>
auto sum_of_lanes(P pack, std::integer_sequence<int, Lane...> lanes) {
  if constexpr (Block == sizeof...(Lane))
    return pack[0];
  else
    return sum_of_lanes<2 * Block>(pack + P{pack[Lane ^ Block]...}, lanes);
}

// Whether a comparison holds in any lane.
template <int Block = 1, class Flags, int... Lane>
bool any(Flags flags, std::integer_sequence<int, Lane...> lanes) {
  if constexpr (Block == sizeof...(Lane))
    return flags[0];
  else
    return any<2 * Block>(flags | Flags{flags[Lane ^ Block]...}, lanes);
}
template <class Flags> bool any(Flags flags) {
  if constexpr (std::is_arithmetic_v<Flags>)
    return flags;
  else
    return any(flags, std::make_integer_sequence<int, sizeof flags / sizeof flags[0]>());
}

// Memory that is written before it is read. A std::vector would spend time on clearing it.
template <class V> struct Scratch {
  std::unique_ptr<V[]> items;
  explicit Scratch(Index count) : items(count ? new V[count] : nullptr) {}
  V* data() const { return items.get(); }
  V& operator[](Index i) const { return items[i]; }
};

// Transposes a square of packs in registers, by swapping ever larger blocks.
template <int Block = 1, class P, int... Lane>
[[gnu::always_inline]] inline void transpose(P* rows, std::integer_sequence<int, Lane...> lanes) {
  if constexpr (Block < int{sizeof...(Lane)}) {
#pragma GCC unroll 16
    for (int i = 0; i < int{sizeof...(Lane)}; ++i) {
      if (i & Block) continue;
      const P a = rows[i], b = rows[i + Block];
      rows[i] = P{(Lane & Block ? b[Lane ^ Block] : a[Lane])...};
      rows[i + Block] = P{(Lane & Block ? b[Lane] : a[Lane ^ Block])...};
    }
    transpose<2 * Block>(rows, lanes);
  }
}

// Copies `count` rows of an array into the lanes of `length` packs, or back. Spare lanes repeat
// the last row, so that they compute, and write back, just what it does.
template <bool Back, class T>
[[gnu::always_inline]] inline void interleave(T* array, Index stride, Index count, Index length,
                                              Pack<T>* packs) {
  constexpr int W = kLanes<T>;
  T* rows[W];
  for (int lane = 0; lane < W; ++lane)
    rows[lane] = array + std::min<Index>(lane, count - 1) * stride;
  for (Index j = 0; length < W && j < length; ++j) {
#pragma GCC unroll 16
    for (int lane = 0; lane < W; ++lane) {
      if constexpr (Back)
        rows[lane][j] = packs[j][lane];
      else
        packs[j][lane] = rows[lane][j];
    }
  }
  for (Index start = 0; length >= W && start < length; start += W) {
    const Index j = std::min(start, length - W);  // the last square overlaps the one before
    Pack<T> square[W];
#pragma GCC unroll 16
    for (int i = 0; i < W; ++i)
      square[i] = Back ? packs[j + i] : ((Unaligned<T>*)(rows[i] + j))->pack;
    transpose(square, kEachLane<T>);
#pragma GCC unroll 16
    for (int i = 0; i < W; ++i) {
      if constexpr (Back)
        ((Unaligned<T>*)(rows[i] + j))->pack = square[i];
      else
        packs[j + i] = square[i];
    }
  }
}

// An operand or a result. Strides count elements, and are zero along an axis that it lacks.
struct Array {
  void* data;
  Index problem_stride, vector_stride, size;
};

struct Call {
  Index first, problems, vectors;  // the work is on the problems from `first` up to `problems`
  std::vector<Array> in, out;
  const Index* options;  // the integer options, and then each named axis of the signature
};

// The problems, or the vectors of one problem, that are worked on together. With `Across` each
// lane has its own, which suits small ones. Otherwise there is one, spread along the lanes.
template <class T, bool Across> struct Group {
  using Scalar = T;
  using Number = std::conditional_t<Across, Pack<T>, T>;
  static constexpr Index kWidth = Across ? kLanes<T> : 1, kPerPack = kLanes<T> / kWidth;

  Index problem, vector, count;
  bool of_vectors;

  static Index packs(Index numbers) { return (numbers + kPerPack - 1) / kPerPack; }

  static Number total(Pack<T> pack) {
    if constexpr (Across)
      return pack;
    else
      return sum_of_lanes(pack, kEachLane<T>);
  }

  template <class U = T> U* address(const Array& array, Index lane = 0) const {
    const Index start = problem * array.problem_stride + vector * array.vector_stride;
    return static_cast<U*>(array.data) + start + std::min(lane, count - 1) * stride(array);
  }

  // These move a whole item of the array, or `length` numbers of it from `offset` on.
  void load(const Array& array, void* numbers, Index offset = 0, Index length = -1) const {
    move<false>(array, numbers, offset, length < 0 ? array.size : length);
  }
  void store(const Array& array, void* numbers, Index offset = 0, Index length = -1) const {
    move<true>(array, numbers, offset, length < 0 ? array.size : length);
  }

  // The item as numbers, copied to `scratch` only if it has to be interleaved.
  const Number* view(const Array& array, Number* scratch) const {
    if constexpr (Across)
      return load(array, scratch), scratch;
    else
      return address(array);
  }

 private:
  Index stride(const Array& array) const {
    return of_vectors ? array.vector_stride : array.problem_stride;
  }

  template <bool Back>
  void move(const Array& array, void* numbers, Index offset, Index length) const {
    T* item = address(array) + offset;
    if constexpr (Across)
      interleave<Back>(item, stride(array), count, length, (Pack<T>*)numbers);
    else if constexpr (Back)
      std::copy_n((T*)numbers, length, item);
    else
      std::copy_n(item, length, (T*)numbers);
  }
};

// Calls `visit` on each group of problems.
template <class G, class Visit> void each_problem(const Call& call, Visit visit) {
  for (Index first = call.first; first < call.problems; first += G::kWidth)
    visit(G{first, 0, std::min(G::kWidth, call.problems - first), false});
}

// The groups that hold the vectors of a group of problems. A lone problem fills every lane, so
// its vectors can take a lane each.
template <class G> struct VectorsOf {
  const Call& call;
  G problems;

  bool lone() const { return problems.count == 1; }
  Index size() const { return lone() ? (call.vectors + G::kWidth - 1) / G::kWidth : call.vectors; }
  G operator[](Index i) const {
    if (!lone()) return {problems.problem, i, problems.count, false};
    return {problems.problem, i * G::kWidth, std::min(G::kWidth, call.vectors - i * G::kWidth),
            true};
  }
};
