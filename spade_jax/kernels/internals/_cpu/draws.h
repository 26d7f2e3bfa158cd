// The routines that montecarlo/_streams.py defines, number for number.
#pragma once

#include <numeric>
#include <tuple>

#include "packs.h"

template <class W> std::pair<W, W> threefry(W key0, W key1, W x, W y) {
  constexpr int rotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  const W schedule[3] = {key0, key1, key0 ^ key1 ^ 0x1BD11BDA};
  x += key0, y += key1;
#pragma GCC unroll 16
  for (unsigned group = 1; group <= 5; ++group) {
#pragma GCC unroll 16
    for (int rotation : rotations[(group - 1) % 2])
      x += y, y = (y << rotation | y >> (32 - rotation)) ^ x;
    x += schedule[group % 3], y += schedule[(group + 1) % 3] + group;
  }
  return {x, y};
}

// Not M_PI and its like, which are no part of standard C++ and are missing on Windows.
constexpr double kPi = 3.14159265358979323846, kLogOfTwo = 0.69314718055994530942;
constexpr double kRootOfHalf = 0.70710678118654752440;

constexpr double log_series(int k) { return 2. / (2 * k + 1); }
constexpr double sine_series(int k) {
  return k ? -sine_series(k - 1) * kPi * kPi / (2 * k * (2 * k + 1)) : kPi;
}

// The random words of one stream of each lane's key: as wide as T, and numbered from zero.
template <class G> struct Stream {
  using T = typename G::Scalar;
  static constexpr bool kDouble = sizeof(T) == 8;
  using Word = std::conditional_t<kDouble, std::uint64_t, std::uint32_t>;
  using Words = Pack<Word>;
  static constexpr std::uint64_t kGoldenGamma = 0x9E3779B97F4A7C15;
  Words high, low, seed;

  Stream(G group, const Array& keys) : high{}, low{}, seed{} {
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      const auto* key = group.template address<std::uint32_t>(keys, lane);
      high[lane] = key[0], low[lane] = key[1];
    }
    if constexpr (kDouble) high = mixed(high << 32 | low);
  }

  Stream numbered(Word number) const {
    Stream stream = *this;
    if constexpr (kDouble)
      stream.seed = mixed(high + kGoldenGamma * number);
    else
      stream.seed = Words{} + number;
    return stream;
  }

  static Words mixed(Words state) {
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9;
    state = (state ^ state >> 27) * 0x94D049BB133111EB;
    return state ^ state >> 31;
  }

  // The places in a stream that the lanes of a group's pack stand for.
  static Words places(Index pack) {
    Words lanes;
    for (int lane = 0; lane < kLanes<T>; ++lane) lanes[lane] = lane % G::kPerPack;
    return lanes + Word(pack * G::kPerPack);
  }

  Words bits(Words place) const {
    if constexpr (kDouble)
      return mixed(seed + kGoldenGamma * (place + 1));
    else
      return threefry(high, low, seed, place).first;
  }

  Pack<T> unit(Words place) const {
    if constexpr (kDouble)
      return Pack<T>(bits(place) >> 12 | Word(1023) << 52) - (1 - 0x1p-53);
    else {
      const Pack<T> value = (__builtin_convertvector(bits(place), Pack<T>) + 0.5f) * 0x1p-32f;
      return value < 1 - 0x1p-24f ? value : 1 - 0x1p-24f;
    }
  }

  // Estrin's scheme, whose chains of dependent steps are short.
  template <int Terms, double (*Coefficient)(int), int First = 0>
  static Pack<T> polynomial(Pack<T> x) {
    constexpr int low = Terms > 8 ? 8 : Terms > 4 ? 4 : Terms > 2 ? 2 : 1;
    constexpr T first = Coefficient(First);
    Pack<T> power = x;
    for (int degree = 1; degree < low; degree *= 2) power *= power;
    if constexpr (Terms == 1)
      return first - Pack<T>{};
    else
      return polynomial<low, Coefficient, First>(x) +
             power * polynomial<Terms - low, Coefficient, First + low>(x);
  }

  static Pack<T> log(Pack<T> x) {
    constexpr int digits = std::numeric_limits<T>::digits - 1, terms = kDouble ? 10 : 5;
    const Pack<T> one = Pack<T>{} + 1, whole = one * T(Word(1) << digits);
    const Words biased = (Words(x) + (Words(one) - Words(one * T(kRootOfHalf)))) >> digits;
    const Pack<T> mantissa = Pack<T>(Words(x) - (biased << digits) + Words(one));  // 0.707 to 1.414
    const Pack<T> exponent = Pack<T>(biased | Words(whole)) - (whole + T(kDouble ? 1023 : 127));
    const Pack<T> ratio = (mantissa - 1) / (mantissa + 1);
    return exponent * T(kLogOfTwo) + ratio * polynomial<terms, log_series>(ratio * ratio);
  }

  static Pack<T> sin_pi(Pack<T> x) { return x * polynomial<kDouble ? 11 : 7, sine_series>(x * x); }

  // Box and Muller's pairs, from the stream with this number and the next.
  void normal_pairs(Word number, Index packs, Pack<T>* cosines, Pack<T>* sines) const {
    const Stream radii = numbered(number), angles = numbered(number + 1);
    // Short loops let the processor overlap the work on neighbouring packs.
    for (Index i = 0; i < packs; ++i)
      cosines[i] = radii.unit(places(i)), sines[i] = angles.unit(places(i));
    for (Index i = 0; i < packs; ++i) cosines[i] = log(cosines[i]);
    for (Index i = 0; i < packs; ++i) {
      const Pack<T> radius = root(-2 * cosines[i]), turn = 2 * sines[i] - 1;
      const Pack<T> quarter = T(0.5) - (turn < 0 ? -turn : turn);
      const Pack<T> folded = T(0.5) - (quarter < 0 ? -quarter : quarter);
      cosines[i] = radius * sin_pi(quarter),
      sines[i] = radius * sin_pi(turn < 0 ? -folded : folded);
    }
  }
};

template <class G> void words(const Call& call) {
  const Index count = call.out[0].size / 2, packs = G::packs(count);
  std::vector<Pack<std::uint32_t>> first(packs), second(packs);
  each_problem<G>(call, [&](G keys) {
    const Stream<G> key(keys, call.in[0]), counter(keys, call.in[1]);
    for (Index i = 0; i < packs; ++i)
      std::tie(first[i], second[i]) =
          threefry(key.high, key.low, counter.high, counter.low + key.places(i));
    keys.store(call.out[0], first.data(), 0, count);
    keys.store(call.out[0], second.data(), count, count);
  });
}

template <class G> void uniforms(const Call& call) {
  constexpr Index kPacks = 64;  // at a time, which stay in the first cache
  const Index size = call.out[0].size, step = kPacks * G::kPerPack;
  Pack<typename G::Scalar> numbers[kPacks];
  each_problem<G>(call, [&](G keys) {
    const auto stream = Stream<G>(keys, call.in[0]).numbered(0);
    for (Index start = 0; start < size; start += step) {
      const Index count = std::min(step, size - start);
      for (Index i = 0; i < G::packs(count); ++i)
        numbers[i] = stream.unit(stream.places(G::packs(start) + i));
      keys.store(call.out[0], numbers, start, count);
    }
  });
}

// Each run of `length` numbers has `half` cosines, and then as many of their sines as fit.
template <class G> void normals(const Call& call) {
  using V = typename G::Number;
  const Index length = call.options[0], half = call.options[1], runs = call.out[0].size / length;
  const Index packs = G::packs(runs * half);
  std::vector<Pack<typename G::Scalar>> cosines(packs), sines(packs);
  each_problem<G>(call, [&](G keys) {
    Stream<G>(keys, call.in[0]).normal_pairs(0, packs, cosines.data(), sines.data());
    for (Index run = 0; run < runs; ++run) {
      keys.store(call.out[0], (V*)cosines.data() + run * half, run * length, half);
      keys.store(call.out[0], (V*)sines.data() + run * half, run * length + half, length - half);
    }
  });
}

template <class G> void gammas(const Call& call) {
  using T = typename G::Scalar;
  using V = typename G::Number;
  const Index count = call.out[0].size, half = (count + 1) / 2, packs = G::packs(count);
  std::vector<Pack<T>> offsets(packs, Pack<T>{} + 1), found(packs), normal(packs), sines(packs);
  const auto any_missing = [](Pack<T> pack) { return sum_of_lanes(pack <= 0, kEachLane<T>) != 0; };
  each_problem<G>(call, [&](G keys) {
    const Stream<G> key(keys, call.in[0]);
    keys.load(call.in[1], offsets.data());
    found.back() = Pack<T>{} + 1;  // spare lanes need no number
    std::fill_n((V*)found.data(), count, V{});
    Pack<T> least{};
    for (unsigned stream = 4; any_missing(least); stream += 4) {
      key.normal_pairs(stream, G::packs(half), normal.data(), sines.data());
      std::copy_n((V*)sines.data(), count - half, (V*)normal.data() + half);
      const auto trials = key.numbered(stream + 2);
      least = Pack<T>{} + 1;
      for (Index i = 0; i < packs; ++i) {
        if (stream > 4 && !any_missing(found[i])) continue;
        const Pack<T> x = normal[i], base = 1 + x / root(9 * offsets[i]),
                      cube = base > 0 ? base * base * base : 1;
        const Pack<T> threshold = x * x / 2 + offsets[i] * (1 - cube + key.log(cube));
        const Pack<T> candidate =
            key.log(trials.unit(key.places(i))) < threshold ? offsets[i] * cube : 0;
        found[i] = found[i] > 0 ? found[i] : base > 0 ? candidate : 0;
        least = found[i] < least ? found[i] : least;
      }
    }
    keys.store(call.out[0], found.data());
  });
}

// Uniform words sort in linear time: into buckets by their leading bits, and then by insertion.
template <class> void sorting_order(const Call& call) {
  const Index count = call.out[0].size;
  std::vector<std::uint32_t> ends(count + 1);
  each_problem<Group<std::uint32_t, false>>(call, [&](auto problem) {
    const std::uint32_t* high = problem.address(call.in[0]);
    std::uint32_t* order = problem.address(call.out[0]);
    const auto value = [&](Index i) { return std::uint64_t{high[i]} << 32 | high[count + i]; };
    const auto bucket = [&](Index i) { return high[i] * count >> 32; };
    std::fill(ends.begin(), ends.end(), 0);
    for (Index i = 0; i < count; ++i) ++ends[bucket(i) + 1];
    std::partial_sum(ends.begin(), ends.end(), ends.begin());
    for (Index i = 0; i < count; ++i) order[ends[bucket(i)]++] = i;
    for (Index i = 1; i < count; ++i)
      for (Index j = i; j > 0 && value(order[j - 1]) > value(order[j]); --j)
        std::swap(order[j - 1], order[j]);
  });
}
