"""The methods in plain, dense NumPy, straight from their equations. Each yields x after every
round.
"""

import itertools

import numpy as np
from scipy.special import expit


class Plain:
    """Logistic or least-squares agents with one l1 weight each."""

    def __init__(self, shards, loss, weights, l2, network):
        self.shards = shards
        self.loss = loss
        self.l2 = l2
        self.W = network.mixing_matrix.toarray()
        self.I = np.eye(len(self.W))
        self.L = self.I - self.W
        self.V = (self.I + self.W) / 2
        self.adjacency = 1.0 * (self.W * (1 - self.I) > 0)
        self.degree = self.adjacency.sum(axis=1, keepdims=True)
        self.K = self.degree * self.I - self.adjacency
        self.weights = np.broadcast_to(weights, len(shards))[:, None]
        self.zeros = np.zeros((len(shards), shards[0][0].shape[1]))

    def gradient(self, x):
        def slope(z, b):
            return -b * expit(-b * z) if self.loss == "logistic" else z - b

        rows = [
            A.T @ slope(A @ own, b) / len(b) for (A, b), own in zip(self.shards, x, strict=True)
        ]
        return np.array(rows) + self.l2 * x

    def prox(self, v, tau):
        return np.sign(v) * np.maximum(np.abs(v) - tau * self.weights, 0)


def after(rounds, iterates):
    return next(itertools.islice(iterates, rounds - 1, None))


def dipgm(p, tau, beta):
    x = dual = p.zeros
    while True:
        trial = p.prox(x - tau * (p.gradient(x) - dual), tau)
        dual = dual - beta * p.L @ trial
        x = trial - tau * beta * (p.L @ trial)
        yield x


def pg_extra(p, tau, beta):
    x = dual = p.zeros
    while True:
        old = x
        x = p.prox(x - tau * (p.gradient(x) - dual), tau)
        dual = dual - beta * p.L @ (2 * x - old)
        yield x


def nids(p, tau, beta):
    x = dual = p.zeros
    while True:
        old = x
        x = p.prox(x - tau * (p.gradient(x) - dual), tau)
        dual = dual - beta * p.L @ (2 * x - old - tau * (p.gradient(x) - p.gradient(old)))
        yield x


def abc(p, tau, A, B, C):
    x = dual = p.zeros
    while True:
        s = A @ x - tau * B @ p.gradient(x) - dual
        dual = dual + C @ s
        x = p.prox(s, tau)
        yield x


def puda(p, tau, A, B_squared, C):
    x = dual = p.zeros
    while True:
        z = (p.I - C) @ x - tau * p.gradient(x) - dual
        dual = dual + B_squared @ z
        x = p.prox(A @ z, tau)
        yield x


def sonata(p, tau, alpha=1):
    x = p.zeros
    v = p.gradient(p.zeros)
    while True:
        old = x
        x = p.W @ (x + alpha * (p.prox(x - tau * v, tau) - x))
        v = p.W @ (v + p.gradient(x) - p.gradient(old))
        yield x


def pg_admm(p, tau, beta):
    x = dual = s = p.zeros
    while True:
        x = p.prox(x - tau * (p.gradient(x) + dual + s), tau)
        s = beta / 2 * p.K @ x
        dual = dual + s
        yield x


def ic_admm(p, tau, c):
    x = p.zeros
    dual = p.zeros
    gamma = 1 / tau + 2 * c * p.degree
    while True:
        dual = dual + c * p.K @ x
        x = p.prox(
            (x / tau - p.gradient(x) - dual + c * (p.degree * x + p.adjacency @ x)) / gamma,
            1 / gamma,
        )
        yield x


def d_admm(p, c):
    x = p.zeros
    dual = p.zeros
    step = 1 / (4 + 2 * c * p.degree)
    while True:
        middles = (p.degree * x + p.adjacency @ x) / 2
        for _ in range(300):
            x = p.prox(x - step * (p.gradient(x) + dual + 2 * c * (p.degree * x - middles)), step)
        dual = dual + c * p.K @ x
        yield x


def pad(p, tau, beta, epsilon):
    x = dual = z = p.zeros
    while True:
        x = p.prox(x - tau * (p.gradient(x) + dual + beta * (p.L @ x - z)), tau)
        z = (dual + beta * p.L @ x) / (beta + 1 / epsilon)
        dual = dual + beta * (p.L @ x - z)
        yield x


def dgd(p, tau):
    x = p.zeros
    while True:
        x = p.prox(p.W @ x - tau * p.gradient(x), tau)
        yield x


def sign_dgd(p, tau, rho, power):
    x = p.zeros
    for k in itertools.count(1):
        signs = (p.adjacency[:, :, None] * np.sign(x[:, None] - x)).sum(axis=1)
        x = p.prox(x - tau / k**power * (p.gradient(x) + rho * signs), tau / k**power)
        yield x


def tripd(p, tau, kappa):
    """With a dual at each end of each edge, as the article has it."""
    x = p.zeros
    edges = [tuple(pair) for pair in np.argwhere(p.K < 0)]
    u = dict.fromkeys(edges, 0 * x[0])
    while True:
        mean = {(i, j): (u[i, j] - u[j, i] + kappa * (x[i] - x[j])) / 2 for i, j in edges}
        pull = np.array([sum(mean[edge] for edge in edges if edge[0] == i) for i in range(len(x))])
        new = p.prox(x - tau * (p.gradient(x) + pull), tau)
        u = {(i, j): mean[i, j] + kappa * (new[i] - x[i]) for i, j in edges}
        x = new
        yield x


def prox_lead(p, tau, gamma):
    x = p.zeros
    d = p.zeros
    while True:
        z = x - tau * (p.gradient(x) + d)
        e = z - p.W @ z
        x = p.prox(z - gamma * e / 2, tau)
        d = d + gamma * e / (2 * tau)
        yield x


def choco(p, tau, gamma):
    x = p.zeros
    while True:
        x = p.prox(x - tau * p.gradient(x), tau)
        yield (x := x + gamma * (p.W @ x - x))


def fast_mix(p, v, mixes):
    root = np.sqrt(1 - np.sort(np.abs(np.linalg.eigvalsh(p.W)))[-2] ** 2)
    momentum = (1 - root) / (1 + root)
    before = v
    for _ in range(mixes):
        before, v = v, (1 + momentum) * p.W @ v - momentum * before
    return v


def pmgt_saga(p, tau, mixes):
    x = s = v = p.zeros
    while True:
        s = fast_mix(p, s + p.gradient(x) - v, mixes)
        v = p.gradient(x)
        yield (x := fast_mix(p, p.prox(x - tau * s, tau), mixes))


def dapg(p, tau, mixes, convexity):
    x = y = s = v = p.zeros
    root = np.sqrt(convexity * tau)
    while True:
        s = fast_mix(p, s + p.gradient(y) - v, mixes)
        v = p.gradient(y)
        new = fast_mix(p, p.prox(y - tau * s, tau), mixes)
        y = fast_mix(p, new + (1 - root) / (1 + root) * (new - x), mixes)
        x = new
        yield x


def mg_skip(p, tau, mixes, chance):
    assert chance == 1
    x = y = p.zeros
    while True:
        z = x - tau * (p.gradient(x) + y)
        e = (z - fast_mix(p, z, mixes)) / 2
        x = p.prox(z - e, tau)
        y = y + e / tau
        yield x


def stochastic(p):
    """By columns and by rows, from the arcs."""
    hears = p.W > 0
    return hears / hears.sum(axis=0), hears / hears.sum(axis=1, keepdims=True)


def push_sonata(p, tau, alpha):
    C, _ = stochastic(p)
    x = p.zeros
    y = p.gradient(x)
    mass = np.ones((len(x), 1))
    while True:
        new = C @ (mass * (x + alpha * (p.prox(x - tau * y, tau) - x))) / (C @ mass)
        y = C @ (mass * y + p.gradient(new) - p.gradient(x)) / (C @ mass)
        x = new
        mass = C @ mass
        yield x


def push_pull(p, tau):
    C, R = stochastic(p)
    x = p.zeros
    y = p.gradient(x)
    while True:
        new = R @ (x - tau * y)
        y = C @ y + p.gradient(new) - p.gradient(x)
        x = new
        yield x


def _value(p, agent, x):
    A, b = p.shards[agent]
    losses = np.logaddexp(0, -b * (A @ x)) if p.loss == "logistic" else (A @ x - b) ** 2 / 2
    return losses.mean() + p.l2 * x @ x / 2


def _hessian(p, agent, x):
    A, b = p.shards[agent]
    curvatures = expit(A @ x) * expit(-A @ x) if p.loss == "logistic" else np.ones(len(b))
    return A.T * curvatures @ A / len(b) + p.l2 * np.eye(len(x))


def datos(p, tau):
    x = s = d = p.zeros
    M = p.I - p.L / 3
    while True:
        gradient = p.gradient(x)
        u = M @ x
        v = M @ (gradient + s + d)
        steps = []
        for i in range(len(x)):
            t = tau
            while True:
                move = u[i] - t * v[i] - x[i]
                model = _value(p, i, x[i]) + gradient[i] @ move + 0.9 * move @ move / (2 * t)
                if _value(p, i, x[i] + move) <= model + 1e-15:
                    break
                t /= 2
            steps.append(t)
        tau = min(steps)
        new = p.prox(u - tau * v + tau * s, tau)
        d = v + (x - u) / tau - gradient - s
        s = s + (u - new) / tau - v
        x = new
        yield x


def network_dane(p, tau, mixes):
    x = y = p.zeros
    s = p.gradient(y)
    W = np.linalg.matrix_power(p.W, mixes)
    step = 1 / (1 / tau + 10)
    while True:
        s = W @ s + p.gradient(W @ x) - p.gradient(y)
        y = W @ x
        for _ in range(200):
            x = p.prox(x - step * (p.gradient(x) + s - p.gradient(y) + (x - y) / tau), step)
        yield x


def esom(p, tau, beta, terms):
    x = dual = p.zeros
    B = beta * (p.I - 2 * np.diag(p.W.diagonal()) + p.W)
    shifts = 1 / tau + 2 * beta * (1 - p.W.diagonal())
    while True:
        r = p.gradient(x) + dual + beta * p.L @ x
        D = [_hessian(p, i, x[i]) + shifts[i] * np.eye(x.shape[1]) for i in range(len(x))]
        e = p.zeros
        for _ in range(terms + 1):
            e = np.linalg.solve(D, (B @ e - r)[..., None])[..., 0]
        x = x + e
        dual = dual + beta * p.L @ x
        yield x


def opapc(p, lipschitz, lowest, highest):
    chi = highest / lowest
    T = int(np.sqrt(chi))
    c = (np.sqrt(chi) - 1) / (np.sqrt(chi) + 1)
    a = (chi + 1) / (chi - 1)
    values, vectors = np.linalg.eigh(p.L)
    C = np.polynomial.Chebyshev.basis(T)
    P = vectors * (1 - C(a * (1 - 2 * values / (lowest + highest))) / C(a)) @ vectors.T
    mu = p.l2
    r = min(1, (1 + c**T) / (2 * (1 - c**T) * np.sqrt(lipschitz / mu)))
    tau = 1 / (4 * r * lipschitz)
    beta = (1 + c ** (2 * T)) / (tau * (1 + c**T) ** 2)
    x = y = z = p.zeros
    while True:
        u = r * x + (1 - r) * z
        v = x - tau * (p.gradient(u) - mu * u)
        y = y + beta * P @ (v - tau * y) / (1 + tau * mu)
        new = (v - tau * y) / (1 + tau * mu)
        z = u + 2 * r * (new - x) / (2 - r)
        x = new
        yield x


def led(p, tau, k):
    x = y = p.zeros
    while True:
        u = x
        for _ in range(k):
            u = u - tau * p.gradient(u) - y / k
        x = p.V @ u
        y = y + u - x
        yield x


def k_gt(p, tau, k, gamma):
    x = c = p.zeros
    while True:
        u = x
        for _ in range(k):
            u = u - tau * (p.gradient(u) + c)
        c = c - p.L @ (x - u) / (k * tau)
        x = p.W @ (x - gamma * (x - u))
        yield x


def beer(p, tau, gamma, momentum=1.0, compress=lambda v: v, sample=None):
    """With a momentum below 1 it is MoTEF."""
    x = H = G = p.zeros
    V = M = p.gradient(x)
    for k in itertools.count():
        x = x - gamma * p.L @ H - tau * V
        H = H + compress(x - H)
        old = M
        M = (1 - momentum) * M + momentum * (sample(x, k) if sample else p.gradient(x))
        V = V - gamma * p.L @ G + M - old
        G = G + compress(V - G)
        yield x


def gt_sarah(p, tau, inner_steps, sample):
    x = before = y = v = p.zeros
    for k in itertools.count():
        old = v
        is_inner = k % (inner_steps + 1)
        v = v + sample(x, k) - sample(before, k) if is_inner else p.gradient(x)
        y = p.W @ y + v - old
        before = x
        x = p.W @ x - tau * y
        yield x


def deepstorm(p, tau, momentum, offset, sample):
    x = p.zeros
    d = p.gradient(x)
    y = p.W @ d
    for k in itertools.count():
        step, share = tau, momentum
        if offset is not None:
            step, later = (tau / (k + offset + more) ** (1 / 3) for more in (0, 1))
            share = 1 - later / step + momentum * later**2
        new = p.prox(p.W @ x - step * y, step)
        old = d
        d = (1 - share) * (d - sample(x, k)) + sample(new, k)
        y = p.W @ (y + d - old)
        x = new
        yield x


def pmgt_lsvrg(p, tau, fast_mix, coins, sample):
    x = anchor = s = v = p.zeros
    for k in itertools.count():
        old = v
        v = sample(x, k) - sample(anchor, k) + p.gradient(anchor)
        anchor = x if coins[k] else anchor
        s = fast_mix(s + v - old)
        x = fast_mix(p.prox(x - tau * s, tau))
        yield x


def published_led(p, tau, beta, local_steps):
    x = y = p.zeros
    while True:
        point = x
        for _ in range(local_steps):
            point = point - tau * p.gradient(point) - beta * y
        x = p.W @ point
        y = y + point - x
        yield x
