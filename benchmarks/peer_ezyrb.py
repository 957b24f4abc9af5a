"""POD with interpolation by EZyRB, in the peers' environment: python peer_ezyrb.py IN.npz OUT.npz

It predicts with several kernels, so that the benchmark can take the best.
"""

import sys
from contextlib import suppress

import numpy as np
from ezyrb import POD, RBF, Database, ReducedOrderModel

KERNELS = [("thin_plate_spline", 1), ("cubic", 2), ("quintic", 2), ("quintic", 3), ("quintic", 4)]

given, predictions = np.load(sys.argv[1]), {}
points, states, tests = given["points"], given["states"], given["tests"]
# With one parameter the highest degree gives the Chebyshev interpolant.
kernels = KERNELS + [("quintic", len(points) - 1)] * (points.shape[1] == 1)
for weight in (1, 3) if points.shape[1] > 1 else (1,):
    stretch = np.append(weight, np.ones(points.shape[1] - 1))
    for kernel, degree in kernels:
        with suppress(ValueError, np.linalg.LinAlgError):  # Too few points for this degree.
            reduction, spline = POD("svd", rank=min(len(points), 200)), RBF(kernel, degree=degree)
            model = ReducedOrderModel(Database(points * stretch, states), reduction, spline).fit()
            predictions[f"{kernel}, degree {degree}, Re times {weight}"] = model.predict(
                tests * stretch
            )
np.savez(sys.argv[2], **predictions)
