"""The iterates do not depend on the threads of NumPy's BLAS, which differ between processes."""

from ..processes import python, run

DIGESTS = """
    import hashlib
    import numpy as np
    import dipgm_fast as dg

    rng = np.random.default_rng(0)

    def show(network, shape, method, penalty=None, **options):
        agents = range(network.n_agents)
        shards = [(rng.normal(size=shape), rng.choice([-1, 1], shape[0])) for _ in agents]
        problem = dg.Problem(shards, dg.Logistic(), penalty)
        result = dg.solve(problem, network, method, tol=0, max_iter=3, **options)
        print(hashlib.sha256(result.x_agents.tobytes()).hexdigest())

    ring = dg.Network.ring(3)
    show(ring, (500, 400), "dipgm")
    show(ring, (400, 500), "dipgm")
    show(ring, (5, 500), "dipgm", dg.GeneralizedLasso(rng.normal(size=(400, 500)), 1), inner="cv")
    for n in (290, 12_000):
        arcs = {(k, (factor * k + 1) % n) for k in range(n) for factor in (1, 3, 7)}
        arcs = sorted((tail, head) for tail, head in arcs if tail != head)
        show(dg.Network.from_edges(arcs, n, directed=True), (2, 3), "push-pull")
"""


def test_steps_from_large_eigenvalue_problems():
    one, two = (run(python(DIGESTS), OPENBLAS_NUM_THREADS=count).stdout for count in "12")
    assert len(set(one.split())) == 5
    assert one == two
