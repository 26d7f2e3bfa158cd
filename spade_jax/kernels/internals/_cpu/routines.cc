// Offers the routines to XLA. None waits for XLA to free a thread, since it may be running on one.

#include <atomic>
#include <condition_variable>
#include <mutex>

#include "counts.h"
#include "decompositions.h"
#include "exponentials.h"
#include "factors.h"
#include "fractions.h"
#include "matmul.h"
#include "sorting.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;
using Sizes = ffi::Span<const Index>;

struct Routine {
  void (*along)(const Call&), (*across)(const Call&);
  bool (*suits_lanes)(const Call&);
  Index lanes;
};

// With a problem in each lane, no array may have more than `Most` numbers for each, or the group
// would outgrow its cache.
template <Index Most> bool up_to(const Call& call) {
  const auto fits = [](const Array& array) { return array.size <= Most; };
  return call.problems * std::max<Index>(call.vectors, 1) >= 4 &&
         std::all_of(call.in.begin(), call.in.end(), fits) &&
         std::all_of(call.out.begin(), call.out.end(), fits);
}

// A problem with enough vectors fills the lanes itself, and its matrix need not be interleaved.
template <class T> bool has_few_vectors(const Call& call) {
  return up_to<1536>(call) && (call.vectors < 2 * kLanes<T> || call.in[1].size < kLanes<T>);
}

// `layout` has the counts of problems and vectors, three numbers for each array, and the options.
static Call described(ffi::RemainingArgs in, ffi::RemainingRets out, const Index* layout) {
  Call call{0, layout[0], layout[1], {}, {}, layout + 2};
  call.in.reserve(in.size()), call.out.reserve(out.size());
  const auto array = [&](const ffi::AnyBuffer& buffer) {
    const Index* numbers = std::exchange(call.options, call.options + 3);
    return Array{buffer.untyped_data(), numbers[0], numbers[1], numbers[2]};
  };
  for (size_t i = 0; i < in.size(); ++i) call.in.push_back(array(*in.get<ffi::AnyBuffer>(i)));
  for (size_t i = 0; i < out.size(); ++i) call.out.push_back(array(**out.get<ffi::AnyBuffer>(i)));
  return call;
}

static ffi::Error attempt(void (*function)(const Call&), const Call& call) {
  try {
    function(call);
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "Out of memory."};
  }
  return ffi::Error::Success();
}

// A batch in slices, which any thread may take. The caller takes them too, so it never waits for a
// thread to become free: only for slices that are already running, which wait for nothing.
//
// Returning a Future would spare even that, but XLA would then run the rest of the program on a
// thread of the pool, where a batched LAPACK call in the user's own code can deadlock.
class SharedBatch {
 public:
  SharedBatch(Routine routine, Call whole, Index threads) : call(std::move(whole)) {
    // Slices are whole groups, so that the results do not depend on the number of threads.
    const bool across = routine.suits_lanes(call);
    const Index group = across ? routine.lanes : 1, wanted = kSlicesPerThread * threads;
    function = across ? routine.across : routine.along;
    length = (call.problems + wanted * group - 1) / (wanted * group) * group;
    unfinished = slices = (call.problems + length - 1) / length;
  }

  Index size() const { return slices; }

  // A thread that comes after the last slice was taken touches none of the call's memory.
  void work() {
    for (Index slice; (slice = next++) < slices;) {
      Call part = call;
      part.first = slice * length;
      part.problems = std::min(part.first + length, call.problems);
      const ffi::Error outcome = attempt(function, part);
      const std::lock_guard lock(mutex);
      if (outcome.failure()) error = outcome;
      if (--unfinished == 0) finished.notify_one();
    }
  }

  ffi::Error finish() {
    work();
    std::unique_lock lock(mutex);
    finished.wait(lock, [&] { return unfinished == 0; });
    return error;
  }

 private:
  static constexpr Index kSlicesPerThread = 8;
  const Call call;
  void (*function)(const Call&);
  Index length, slices, unfinished;
  std::atomic<Index> next{0};
  std::mutex mutex;
  std::condition_variable finished;
  ffi::Error error = ffi::Error::Success();
};

static auto binding() { return ffi::Ffi::Bind().RemainingArgs().RemainingRets(); }

static ffi::Ffi* on_this_thread(Routine routine) {
  const auto run = [routine](ffi::RemainingArgs in, ffi::RemainingRets out, Sizes layout) {
    const Call call = described(in, out, layout.begin());
    return attempt(routine.suits_lanes(call) ? routine.across : routine.along, call);
  };
  return binding().Attr<Sizes>("layout").To(run).release();
}

static ffi::Ffi* on_all_threads(Routine routine) {
  const auto run = [routine](ffi::RemainingArgs in, ffi::RemainingRets out, Sizes layout,
                             ffi::ThreadPool pool) {
    const Index threads = std::max<Index>(pool.num_threads(), 1);
    const auto batch =
        std::make_shared<SharedBatch>(routine, described(in, out, layout.begin()), threads);
    for (Index helper = 1; helper < std::min(threads, batch->size()); ++helper)
      pool.Schedule([batch] { batch->work(); });
    return batch->finish();
  };
  return binding().Attr<Sizes>("layout").Ctx<ffi::ThreadPool>().To(run).release();
}

#define EXPORT extern "C" __attribute__((visibility("default")))
#define HANDLER(symbol, where, name, suits, T)                                               \
  EXPORT XLA_FFI_Error* symbol(XLA_FFI_CallFrame* frame) {                                   \
    static auto* handler =                                                                   \
        where({name<Group<T, false>>, name<Group<T, true>>, suits, Group<T, true>::kWidth}); \
    return handler->Call(frame);                                                             \
  }
#define ROUTINE(name, suits, type, T)                                \
  HANDLER(spade_jax_##name##_##type, on_this_thread, name, suits, T) \
  HANDLER(spade_jax_##name##_##type##_threaded, on_all_threads, name, suits, T)
#define FLOATING_ROUTINE(name, most) \
  ROUTINE(name, up_to<most>, float32, float) ROUTINE(name, up_to<most>, float64, double)
#define INTEGER_ROUTINE(name, most) \
  ROUTINE(name, up_to<most>, int32, std::int32_t) ROUTINE(name, up_to<most>, int64, std::int64_t)
#define PRODUCT(name, Shape)                               \
  ROUTINE(name, Shape::suits_lanes<float>, float32, float) \
  ROUTINE(name, Shape::suits_lanes<double>, float64, double)

PRODUCT(combine, Combine)
PRODUCT(inner, Inner)
PRODUCT(cross, Cross)
FLOATING_ROUTINE(gram, 2048)
FLOATING_ROUTINE(gram_of_rows, 256)
FLOATING_ROUTINE(power_sums, 128)
FLOATING_ROUTINE(cholesky, 4096)
FLOATING_ROUTINE(normal_equations, 4096)
ROUTINE(substitute, has_few_vectors<float>, float32, float)
ROUTINE(substitute, has_few_vectors<double>, float64, double)
FLOATING_ROUTINE(solve_shifted, 4096)
FLOATING_ROUTINE(condition, 1536)
FLOATING_ROUTINE(orthogonalise, 1024)
FLOATING_ROUTINE(strict_cholesky, 4096)
FLOATING_ROUTINE(lu, 4096)
FLOATING_ROUTINE(triangular_solve, 2048)
FLOATING_ROUTINE(qr, 8192)
FLOATING_ROUTINE(eigenvalues, 4096)
FLOATING_ROUTINE(svd, 8192)
FLOATING_ROUTINE(sorted, 8192)
INTEGER_ROUTINE(sorted, 8192)
INTEGER_ROUTINE(stable_order, 4096)
FLOATING_ROUTINE(continued_fraction, 1)
FLOATING_ROUTINE(uniforms, 64)
FLOATING_ROUTINE(normals, 256)
FLOATING_ROUTINE(gammas, 256)
FLOATING_ROUTINE(binomial_offsets, 32)
ROUTINE(exponentials, up_to<0>, float64, double)
ROUTINE(words, up_to<128>, uint32, std::uint32_t)
ROUTINE(sorting_order, up_to<0>, uint32, std::uint32_t)

// How many of the instruction sets in build.py this processor runs, beyond the baseline.
EXPORT int spade_jax_instruction_sets() {
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  return avx2 + (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"));
#else
  return 0;
#endif
}
