import os

# Before NumPy loads: the ranks that tests start share the cores with this process.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
