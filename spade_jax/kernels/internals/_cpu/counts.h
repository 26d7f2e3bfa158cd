// The routine that montecarlo/_binomial.py defines, number for number.
#pragma once

#include "draws.h"

constexpr int kSmallestRejectionMean = 32;  // as SMALLEST_REJECTION_MEAN

constexpr double atanh_series(int k) { return 1. / (2 * k + 3); }

template <class G> struct Binomial {
  using T = typename G::Scalar;
  using P = Pack<T>;
  using Flags = decltype(P{} < 0);
  P mean, chance;

  static P floor(P x) {
    for (int lane = 0; lane < kLanes<T>; ++lane) x[lane] = std::floor(x[lane]);
    return x;
  }

  static P atanh_excess(P s) {
    return s * s * Stream<G>::template polynomial<sizeof(T) == 8 ? 10 : 5, atanh_series>(s * s);
  }

  static P stirling_error(P r) {
    const P s = r * r;
    return r * (T(1. / 12) - s * (T(1. / 360) - s * (T(1. / 1260) - s * T(1. / 1680))));
  }

  static P factorial_excess(P r, P d) {
    const P t = d * r, w = 1 / (2 + t), s = t * w, excess = atanh_excess(s);
    const Flags near = s * s < T(1. / 36);
    P log = 2 * s * (1 + excess), main = d * (s + 2 * (1 + t) * w * excess);
    if (any(~near)) {
      log = near ? log : Stream<G>::log(1 + t);
      main = near ? main : (1 + t) * log / r - d;
    }
    return main - log / 2 + stirling_error(r / (1 + t)) - stirling_error(r);
  }

  Flags by_inversion(P unit, P term, P& offset) const {
    const P inverse = 1 / (1 - chance), ratio = mean * inverse, odds = chance * inverse;
    P count{}, left = unit - term;
    // Several steps between two tests, which cost more than a step.
    for (T k = 0; any((left > 0) & (term > 0));)
      for (int step = 0; step < 4; ++step, ++k) {
        count = left > 0 ? count + 1 : count;
        const P next = term * ((ratio - k * odds) * (1 / (k + 1)));
        term = (mean - k * chance > chance / 2) & (next > T(1e-30)) ? next : 0;
        left -= term;
      }
    offset = count - floor(mean);
    return left <= 0;
  }

  Flags by_rejection(P unit, P height, P& offset) const {
    const P whole = floor(mean), up = floor(mean - whole + chance), rest = mean - whole - up;
    const P mode = whole + up, spread = root(mean * (1 - chance));
    const P b = T(1.15) + T(2.53) * spread, a = T(0.0248) * b + T(0.01) * chance - T(0.0873);
    const P u = unit - T(0.5), edge = 1 / (u < 0 ? unit : 1 - unit);
    const P d = floor((2 * a * edge + b) * u + rest + T(0.5));
    const P below = 1 / (mode + 1), above = chance / (mean - (mode - 1) * chance);
    const P tilt = rest - 1 + 2 * chance, s = tilt / (2 * (mode + 1) * (1 - chance) + tilt);
    const Flags inside = ((d - T(0.5)) * below > -1) & ((d + T(0.5)) * above < 1);
    const P step = inside ? d : 0;
    const P log_ratio = 2 * step * s * (1 + atanh_excess(s)) - factorial_excess(below, step) -
                        factorial_excess(above, -step);
    const P hat = (T(2.83) * b + T(5.1)) * spread / (b * (a * edge * edge + b));
    offset = d + up;
    return inside & (Stream<G>::log(height * hat) <= log_ratio);
  }
};

template <class G> void binomial_offsets(const Call& call) {
  using P = Pack<typename G::Scalar>;
  const Index packs = G::packs(call.out[0].size);
  std::vector<P> means(packs), chances(packs), firsts(packs, P{} + 1), found(packs);
  each_problem<G>(call, [&](G keys) {
    const Stream<G> key(keys, call.in[0]);
    keys.load(call.in[1], means.data());
    keys.load(call.in[2], chances.data());
    keys.load(call.in[3], firsts.data());
    for (Index i = 0; i < packs; ++i) {
      const auto small = means[i] < kSmallestRejectionMean;
      const Binomial<G> law{means[i], chances[i]};
      auto missing = P{} == 0;
      for (unsigned stream = 0; any(missing); stream += 2) {
        const P unit = key.numbered(stream).unit(key.places(i));
        const auto keep = [&](auto accepted, P offset) {
          found[i] = missing & accepted ? offset : found[i];
          missing &= ~accepted;
        };
        P offset;
        if (any(missing & small)) {
          const auto accepted = law.by_inversion(unit, small ? firsts[i] : 1, offset);
          keep(accepted & small, offset);
        }
        if (any(missing & ~small)) {
          const P height = key.numbered(stream + 1).unit(key.places(i));
          const auto accepted = law.by_rejection(unit, height, offset);
          keep(accepted & ~small, offset);
        }
      }
    }
    keys.store(call.out[0], found.data());
  });
}
