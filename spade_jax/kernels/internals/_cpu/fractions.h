// The continued fraction that kernels/distributions/distribution.py defines.
#pragma once

#include "packs.h"

constexpr int kMostTerms = 10'000;  // as MOST_TERMS

template <class G> void continued_fraction(const Call& call) {
  using T = typename G::Scalar;
  using V = typename G::Number;
  each_problem<G>(call, [&](G problems) {
    V operands[4];
    for (int i = 0; i < 4; ++i) problems.load(call.in[i], &operands[i], 0, 1);
    const auto [a, b, x, distance] = operands;
    V value = a / (a + 1) * (distance + 1), upper = value, lower{}, narrow = 1 / (a + 1);
    auto unsettled = V{} == V{};
    for (T j = 1; any(unsettled) && j < kMostTerms; ++j) {
      const V wide = 1 / (a + 2 * j + 1), shared = j * (b - j) * x * narrow;
      const V numerator = (a + j - 1) * narrow * (a + b + j - 1) * x * shared;
      const V denominator = j + shared + (a + j) * wide * (distance + 1 + j * (2 - x));
      upper = denominator + numerator / upper;
      lower = 1 / (denominator + numerator * lower);
      narrow = wide;
      const V change = unsettled ? upper * lower : V{} + 1;
      value *= change;
      unsettled = (change > 1 ? change - 1 : 1 - change) > 2 * std::numeric_limits<T>::epsilon();
    }
    problems.store(call.out[0], &value, 0, 1);
  });
}
