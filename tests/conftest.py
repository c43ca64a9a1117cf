import os
from pathlib import Path

# Workers already fill the cores, and spinning BLAS threads would slow them several times.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax

import ocp

jax.config.update("jax_numpy_rank_promotion", "raise")

# Workers and the commands that tests start share compiled programs, outside the user's own cache.
os.environ["OCP_CACHE_DIR"] = str(Path(__file__).parents[1] / ".program_cache")
ocp.enable_cache()
