#!/usr/bin/env bash
# Build a copy of the compiled routines strictly, and compare each build with the definitions.
set -euo pipefail
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r spade_jax "$copy"
build=("$BIN/python" "$copy/spade_jax/kernels/primitives/_cpu/build.py" -Werror)
compare=("$BIN/pytest" --quiet --numprocesses 2 tests/kernels/test_routines.py)
export PYTHONPATH=$copy OMP_NUM_THREADS=1

"${build[@]}"
for instructions in baseline avx2; do
    SPADE_JAX_NATIVE=$instructions "${compare[@]}" -k agree
done

"${build[@]}" -fsanitize=address -O1 -g1
# Python itself is not sanitised, so the runtime has to be loaded first, and its leaks ignored.
runtime="$(${CXX:-c++} -print-file-name=libasan.so) $(${CXX:-c++} -print-file-name=libstdc++.so)"
SPADE_JAX_NATIVE=avx512 LD_PRELOAD=$runtime ASAN_OPTIONS=detect_leaks=0 "${compare[@]}" -k agree
