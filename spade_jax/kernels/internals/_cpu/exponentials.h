// The routine that kernels/internals/stand_ins.py defines, for float64 alone.
#pragma once

#include "draws.h"

// The coefficients of (exp(r) - 1 - r) / r^2.
constexpr double exp_series(int k) { return k ? exp_series(k - 1) / (k + 2) : 0.5; }

// exp(x) = 2^n exp(r), where n is whole and r is at most half of log 2.
template <class G> Pack<double> exponential(Pack<double> x) {
  using Real = Pack<double>;
  using Whole = Pack<std::int64_t>;
  // Log 2 in two parts, the first so short that its product with n is exact.
  constexpr double high = 0x1.62e42feep-1, low = 0x1.a39ef35793c76p-33;
  const Real rounder = Real{} + 0x1.8p52;   // adding it leaves a whole number in the last bits
  x = x < -746 ? -746 : x > 710 ? 710 : x;  // past these the result is zero or infinite
  const Real shifted = x * (1 / kLogOfTwo) + rounder, n = shifted - rounder;
  const Real r = (x - n * high) - n * low;
  const Real near_one = 1 + (r + r * r * Stream<G>::template polynomial<12, exp_series>(r));
  // 2^n may be out of range where the result is not, so it is applied in halves.
  const Whole power = x == x ? Whole(shifted) - Whole(rounder) : 0, half = power >> 1;
  return near_one * Real((half + 1023) << 52) * Real((power - half + 1023) << 52);
}

template <class G> void exponentials(const Call& call) {
  constexpr Index lanes = kLanes<double>;
  const Index size = call.out[0].size;
  each_problem<Group<double, false>>(call, [&](auto problem) {
    const double* from = problem.address(call.in[0]);
    double* to = problem.address(call.out[0]);
    for (Index i = 0; size < lanes && i < size; ++i)
      to[i] = exponential<G>(Pack<double>{} + from[i])[0];
    for (Index start = 0; size >= lanes && start < size; start += lanes) {
      const Index i = std::min(start, size - lanes);  // the last pack overlaps the one before
      ((Unaligned<double>*)(to + i))->pack = exponential<G>(((Unaligned<double>*)(from + i))->pack);
    }
  });
}
