import os

import jax

# Compilation is most of the tests' time. These flags shorten it, and leave the programs as they are.
# An empty XLA_FLAGS turns them off.
flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)

jax.config.update("jax_enable_x64", True)
