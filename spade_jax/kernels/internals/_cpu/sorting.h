// The sorts that kernels/internals/stand_ins.py defines.
#pragma once

#include "packs.h"

// Batcher's merge exchange. Its comparisons do not depend on the data, so each lane sorts its own.
template <class Order> void merge_exchange(Index count, Order order) {
  Index top = 1;
  while (2 * top < count) top *= 2;
  for (Index bit = top; bit > 0; bit /= 2)
    for (Index span = 2 * top, wanted = 0; span > bit; span /= 2, wanted = bit) {
      const Index gap = wanted ? span - bit : bit;
      for (Index i = wanted; i + gap < count; i = (((i | bit) + 1) & ~bit) | wanted)
        order(i, i + gap);
    }
}

// A key alone, or with its place, which breaks ties and so makes the sort stable.
template <class V, bool Placed> struct Entry {
  V fields[1 + Placed];

  auto operator<(const Entry& other) const {
    if constexpr (Placed)
      return (fields[0] < other.fields[0]) |
             ((fields[0] == other.fields[0]) & (fields[1] < other.fields[1]));
    else
      return fields[0] < other.fields[0];
  }
};

// Merges neighbouring sorted runs of this length until there is one, and returns where it lies.
template <class E> E* merge_runs(E* from, E* to, Index length, Index count) {
  for (; length < count; length *= 2, std::swap(from, to))
    for (Index start = 0; start < count; start += 2 * length) {
      // Taking `length` entries from each end needs no test for an exhausted run.
      const E *low = from + start, *high = low + length;
      const E *low_end = high - 1, *high_end = low_end + length;
      for (Index i = 0; i < length; ++i) {
        const bool least = *high < *low, greatest = *high_end < *low_end;
        to[start + i] = *(least ? high : low);
        to[start + 2 * length - 1 - i] = *(greatest ? low_end : high_end);
        high += least, low += !least, low_end -= greatest, high_end -= !greatest;
      }
    }
  return from;
}

// Gives the sorted keys, or their places. A lone row is dealt out to the lanes, and then merged.
template <class G, bool Placed> void sort_entries(const Call& call) {
  using T = typename G::Scalar;
  constexpr Index W = kLanes<T>;
  const Index count = call.in[0].size, packs = G::packs(count), alone = G::kWidth > 1 ? 0 : packs;
  Scratch<Pack<T>> keys(packs);
  Scratch<Entry<Pack<T>, Placed>> storage(packs);
  Scratch<Entry<T, Placed>> runs(alone * W), spare(alone * W);
  const auto entries = storage.data();
  Pack<T> lanes;
  for (int lane = 0; lane < W; ++lane) lanes[lane] = lane % G::kPerPack;
  each_problem<G>(call, [&](G rows) {
    keys[packs - 1] = Pack<T>{} + std::numeric_limits<T>::max();
    rows.load(call.in[0], keys.data());
    for (Index i = 0; i < packs; ++i) {
      entries[i].fields[Placed] = lanes + T(i * G::kPerPack);
      entries[i].fields[0] = keys[i];
    }
    merge_exchange(packs, [entries](Index i, Index j) {
      const auto first = entries[i], second = entries[j];
      const auto swap = second < first;
      for (int f = 0; f <= Placed; ++f) {
        entries[i].fields[f] = swap ? second.fields[f] : first.fields[f];
        entries[j].fields[f] = swap ? first.fields[f] : second.fields[f];
      }
    });
    if constexpr (G::kWidth > 1) {
      for (Index i = 0; i < packs; ++i) keys[i] = entries[i].fields[Placed];
      rows.store(call.out[0], keys.data());
    } else {
      for (Index i = 0; i < packs; ++i)
        for (int lane = 0; lane < W; ++lane)
          for (int f = 0; f <= Placed; ++f)
            runs[lane * packs + i].fields[f] = entries[i].fields[f][lane];
      const auto* merged = merge_runs(runs.data(), spare.data(), packs, packs * W);
      T* out = rows.address(call.out[0]);
      for (Index i = 0; i < count; ++i) out[i] = merged[i].fields[Placed];
    }
  });
}

// The map between a float's bits and an integer of the same order, which is its own inverse.
template <class I> I mirrored(I bits) {
  return bits < 0 ? bits ^ std::numeric_limits<I>::max() : bits;
}

// Zeros of either sign are ties, as are all NaNs, and a stable sort leaves ties in their order.
template <class T> void restore_ties(const T* given, T* ordered, Index count) {
  T* nan = std::partition_point(ordered, ordered + count, [](T x) { return x == x; });
  T* zero = std::partition_point(ordered, nan, [](T x) { return x < 0; });
  for (Index i = 0; i < count; ++i) {
    if (given[i] == 0) *zero++ = given[i];
    if (given[i] != given[i]) *nan++ = given[i];
  }
}

// Floats are sorted as integers, in the memory of the result.
template <class G> void sort_floats(const Call& call) {
  using T = typename G::Scalar;
  using I = std::conditional_t<sizeof(T) == 8, std::int64_t, std::int32_t>;
  const Index count = call.in[0].size, total = (call.problems - call.first) * count;
  const T* given = static_cast<T*>(call.in[0].data) + call.first * count;
  T* ordered = static_cast<T*>(call.out[0].data) + call.first * count;
  const I* bits = reinterpret_cast<const I*>(given);
  I *keys = reinterpret_cast<I*>(ordered), has_ties = 0;
  for (Index i = 0; i < total; ++i) {
    const bool is_nan = given[i] != given[i];
    has_ties |= is_nan | ((given[i] == 0) & (bits[i] != 0));
    keys[i] = is_nan ? std::numeric_limits<I>::max() : mirrored(bits[i]);
  }
  Call in_place = call;
  in_place.in[0] = call.out[0];
  sort_entries<Group<I, (G::kWidth > 1)>, false>(in_place);
  for (Index i = 0; i < total; ++i) keys[i] = mirrored(keys[i]);
  for (Index start = 0; has_ties && start < total; start += count)
    restore_ties(given + start, ordered + start, count);
}

template <class G> void sorted(const Call& call) {
  if constexpr (std::is_floating_point_v<typename G::Scalar>)
    sort_floats<G>(call);
  else
    sort_entries<G, false>(call);
}
template <class G> void stable_order(const Call& call) { sort_entries<G, true>(call); }
