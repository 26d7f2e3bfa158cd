#!/usr/bin/env bash
# Compare the narrower builds of the routines with their definitions, and then a strict, sanitised one.
set -euo pipefail
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT

# The three runs compile the same programs, which find the routines by name, so they share a cache.
export JAX_COMPILATION_CACHE_DIR=$copy/programs JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0
export OMP_NUM_THREADS=1
compare=("$BIN/pytest" --quiet --old-emitters tests/kernels/test_routines.py -k agree)
for instructions in baseline avx2; do
    SPADE_JAX_NATIVE=$instructions "${compare[@]}"
done

cp -r spade_jax "$copy"
"$BIN/python" "$copy/spade_jax/kernels/internals/_cpu/build.py" -Werror -fsanitize=address -O1 -g1
# Python itself is not sanitised, so the runtime has to be loaded first, and its leaks ignored.
runtime="$(${CXX:-c++} -print-file-name=libasan.so) $(${CXX:-c++} -print-file-name=libstdc++.so)"
PYTHONPATH=$copy SPADE_JAX_NATIVE=avx512 LD_PRELOAD=$runtime ASAN_OPTIONS=detect_leaks=0 "${compare[@]}"
