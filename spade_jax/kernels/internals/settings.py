"""The settings of JAX under which a trial is traced, compiled and run."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

JaxSettings = tuple[tuple[str, Any], ...]
# Those that can change a trial's numbers, or whether it can be traced at all.
AFFECTS_NUMBERS = re.compile("threefry|prng|random_seed|gumbel|softmax|promotion|x64_dtypes|f16")


def current_settings() -> JaxSettings:
    """The calling thread's, for every thread and every machine that works on the run."""
    return tuple(
        item for item in sorted(jax.config.values.items()) if AFFECTS_NUMBERS.search(item[0])
    )


@contextmanager
def precision(dtype: str, settings: JaxSettings = ()) -> Iterator[None]:
    """JAX's settings for a trial. They hold for the calling thread alone."""
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(dtype == "float64"))
        stack.enter_context(jax.default_matmul_precision("highest"))
        # JAX exports a thread's own switch for most of its settings, but not for all.
        switches = getattr(jax.config, "_value_holders", {})
        for name, value in settings:
            public = name.removeprefix("jax_")
            switch = switches[name] if name in switches else getattr(jax, public, None)
            if switch is not None:
                stack.enter_context(switch(value))
            elif (held := jax.config.values.get(name, value)) != value:
                raise ValueError(
                    f"The run has {name} = {value} and a worker has {held}, which this JAX cannot "
                    f"change for one thread.\nSet it everywhere, with the variable {name.upper()}."
                )
        yield
