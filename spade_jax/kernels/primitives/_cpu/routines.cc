// Offers the routines to XLA. Each runs on its caller's thread: waiting on XLA's pool can deadlock.

#include "draws.h"
#include "factors.h"
#include "fractions.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;
using Routine = void (*)(const Call&);
using Sizes = ffi::Span<const Index>;

// `layout` has the counts of problems and vectors, three numbers for each array, and the options.
// With a problem in each lane, no array may have more than `Most` numbers for each, or the group
// would outgrow its cache.
template <Routine Along, Routine Across, Index Most>
ffi::Error run(ffi::RemainingArgs in, ffi::RemainingRets out, Sizes layout) {
  Call call{layout[0], layout[1], {}, {}, layout.begin() + 2};
  bool across = call.problems * std::max<Index>(call.vectors, 1) >= 4;
  const auto described = [&](const ffi::AnyBuffer& buffer) {
    const Index* numbers = std::exchange(call.options, call.options + 3);
    across &= numbers[2] <= Most;
    return Array{buffer.untyped_data(), numbers[0], numbers[1], numbers[2]};
  };
  try {
    for (size_t i = 0; i < in.size(); ++i) call.in.push_back(described(*in.get<ffi::AnyBuffer>(i)));
    for (size_t i = 0; i < out.size(); ++i)
      call.out.push_back(described(**out.get<ffi::AnyBuffer>(i)));
    (across ? Across : Along)(call);
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "Out of memory."};
  }
  return ffi::Error::Success();
}

using Runner = ffi::Error (*)(ffi::RemainingArgs, ffi::RemainingRets, Sizes);

static auto handler_of(Runner runner) {
  return ffi::Ffi::Bind()
      .RemainingArgs()
      .RemainingRets()
      .Attr<Sizes>("layout")
      .To(std::move(runner))
      .release();
}

#define EXPORT extern "C" __attribute__((visibility("default")))
#define ROUTINE(name, most, type, T)                                                           \
  EXPORT XLA_FFI_Error* spade_jax_##name##_##type(XLA_FFI_CallFrame* frame) {                  \
    static auto* handler = handler_of(run<name<Group<T, false>>, name<Group<T, true>>, most>); \
    return handler->Call(frame);                                                               \
  }
#define FLOATING_ROUTINE(name, most) \
  ROUTINE(name, most, float32, float) ROUTINE(name, most, float64, double)

FLOATING_ROUTINE(gram, 2048)
FLOATING_ROUTINE(gram_of_rows, 256)
FLOATING_ROUTINE(power_sums, 128)
FLOATING_ROUTINE(cholesky, 4096)
FLOATING_ROUTINE(normal_equations, 4096)
FLOATING_ROUTINE(substitute, 1536)
FLOATING_ROUTINE(solve_shifted, 4096)
FLOATING_ROUTINE(condition, 1536)
FLOATING_ROUTINE(combine, 512)
FLOATING_ROUTINE(orthogonalise, 1024)
FLOATING_ROUTINE(continued_fraction, 1)
FLOATING_ROUTINE(uniforms, 64)
FLOATING_ROUTINE(normals, 256)
FLOATING_ROUTINE(gammas, 256)
ROUTINE(words, 128, uint32, std::uint32_t)
ROUTINE(sorting_order, 0, uint32, std::uint32_t)

// How many of the instruction sets in build.py this processor runs, beyond the baseline.
EXPORT int spade_jax_instruction_sets() {
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  return avx2 + (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"));
#else
  return 0;
#endif
}
