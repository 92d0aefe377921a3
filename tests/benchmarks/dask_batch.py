"""Fits a batch of posteriors on a local Dask cluster. It needs the extra: pip install ".[dask]".

python tests/benchmarks/dask_batch.py
"""

from distributed import Client

import fecund as fc

if __name__ == "__main__":
    model = fc.BetaGeometric()
    simulated = {district: fc.BetaGeometric(0.5, 0.05).simulate(800, seed=district) for district in range(8)}
    serial = model.fit_many(simulated, "bayes")
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        parallel = model.fit_many(simulated, "bayes", executor=client.get_executor())
    same = all(parallel[district].params.equals(fit.params) for district, fit in serial.items())
    print(f"{len(parallel)} from Dask, {'identical to' if same else 'DIFFERENT from'} the serial posteriors")
