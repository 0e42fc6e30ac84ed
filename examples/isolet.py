"""Two models on Isolet: python examples/isolet.py [FOLDER]. Without one, it downloads."""

import sys
import time

import jax

import jaxmtfl as mtfl
from jaxmtfl import metrics

tasks = mtfl.datasets.load_isolet(*sys.argv[1:])
print("train  model       nMSE   aMSE  MSE/var  features  first call    warm")
for share in (0.15, 0.20, 0.25):
    train, test = mtfl.datasets.train_test_split(0, tasks, share)
    lam = 0.1 * mtfl.lambda_max(train, fit_intercept=True)
    for model in (mtfl.lasso, mtfl.msmtfl_at):
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            fit = jax.block_until_ready(model(train, lam, fit_intercept=True))
            seconds.append(time.perf_counter() - start)
        pair = test.y, mtfl.predict(fit, test)
        print(
            f"{share:5.0%}  {model.__name__:9} "
            f"{metrics.nmse(*pair):6.3f} {metrics.amse(*pair):6.3f} "
            f"{metrics.mse_over_variance(*pair):8.3f} {fit.weights.any(axis=1).sum():9} "
            f"{seconds[0]:9.1f} s {1e3 * seconds[1]:4.0f} ms"
        )
