"""Monte Carlo against Numba on all cores and Diffrax under `vmap`, and the cost of a gradient."""

import dataclasses

import jax
import montecarlo_peers as peers
import numpy as np
from harness import record, timed

import aquajax as aj

STEPS, PATHS, TS = 1000, 2**16, np.array([0, peers.END])


class Competitors(aj.Model):
    states = tuple("abcdefgh")
    default_start = (0.5,) * 8
    growth: np.ndarray = aj.param(peers.GROWTH)
    crowding: np.ndarray = aj.param(peers.CROWDING)

    def rates(self, t, state):
        return state * (self.growth - self.crowding @ state)


def size_classes(count):
    class SizeClasses(aj.Model):
        states = tuple(f"class{i}" for i in range(count))
        default_start = (0.5,) * count
        growth: np.ndarray = aj.param(np.linspace(1.0, 0.4, count - 1))
        death: float = 0.03
        fertility: float = 1.0

        def rates(self, t, state):
            moving, adults = self.growth * state[:-1], state[count // 2 :].sum()
            change = -self.death * (1 + state.mean()) * state
            change = change.at[:-1].add(-moving).at[1:].add(moving)
            return change.at[0].add(self.fertility * adults / (1 + adults))

    return SizeClasses()


def ours(model, steps=STEPS, paths=PATHS, **options):
    key = jax.random.key(0)
    return aj.ensemble(model, None, TS, paths=paths, key=key, dt=peers.END / steps, **options)


def numba_mussels(sigma, steps=STEPS, paths=PATHS):
    """The faster of two ways to write the loop."""
    p = tuple(map(float, aj.models.PlanktonFishMussel().parameters.values()))
    timings = [
        timed(lambda loop=loop: peers.on_all_cores(loop, 3, paths, steps, sigma, p))
        for loop in (peers.mussel_paths, peers.mussel_blocks)
    ]
    return min(timings, key=lambda timing: timing.warm)


def compare(work, mine, peer, name, target):
    """Record the ratio per path, once both sides are seen to solve the same problem."""
    ends, result = np.asarray(peer.value), mine.value
    error = np.hypot(result.stderr[-1], ends.std(axis=0) / np.sqrt(len(ends)))
    apart = np.max(np.abs(ends.mean(axis=0) - result.mean[-1]) / error)
    assert apart < 4.5, f"{name} and aquajax disagree by {apart:.1f} standard errors"
    cost, peer_cost = (
        1e9 * t.warm / n / STEPS for t, n in ((mine, result.paths), (peer, len(ends)))
    )
    accuracy = (
        f"{cost:.2f} ns per path and step against {peer_cost:.1f}; the means agree within "
        f"{apart:.1f} standard errors"
    )
    unit = f"times as fast as {name}"
    record(work, peer_cost / cost, unit, at_least=target, ours=mine, peer=peer, accuracy=accuracy)


def euler_maruyama():
    model, work = aj.models.PlanktonFishMussel(), "Euler-Maruyama, plankton-fish-mussel"
    mine = timed(lambda: ours(aj.Stochastic(model, 0.1), solver="euler"), 5)
    compare(work, mine, numba_mussels(0.1), "Numba", 1.5)
    for name, paths, target in (
        ("UnsafeBrownianPath", 4096, 15),
        ("VirtualBrownianTree", 256, 300),
    ):
        solve = peers.diffrax_solver(model, 0.1, STEPS, tree="Tree" in name)
        keys = jax.random.split(jax.random.key(1), paths)
        peer = timed(lambda: solve(keys), 2)  # noqa: B023
        compare(work, mine, peer, f"Diffrax with {name}", target)

    mine = timed(lambda: ours(aj.Stochastic(Competitors(), 0.1), solver="euler"))
    arguments = peers.competitor_blocks, 8, PATHS, STEPS, 0.1, (peers.GROWTH, peers.CROWDING)
    peer = timed(lambda: peers.on_all_cores(*arguments))
    compare("Euler-Maruyama, 8 competing species", mine, peer, "Numba", 1.5)

    for count, paths in ((24, PATHS // 4), (200, PATHS // 32)):
        model = size_classes(count)
        mine = timed(lambda: ours(aj.Stochastic(model, 0.1), paths=paths, solver="euler"))  # noqa: B023
        p = model.growth, float(model.death), float(model.fertility)
        arguments = peers.size_class_blocks, count, paths, STEPS, 0.1, p
        peer = timed(lambda: peers.on_all_cores(*arguments))  # noqa: B023
        compare(f"Euler-Maruyama, {count} size classes", mine, peer, "Numba", 1.5)


def biases(model, runs, rounds=16, paths=8192):
    """The bias of each `(scheme, steps)` in the final means, and its standard errors.

    Every run follows the same Brownian paths as the default scheme at 500 steps, so that nearly all
    the sampling error cancels.
    """
    from aquajax.solvers.sde._schemes import default_step

    def euler(model, t0, t1, y, dw):
        return y + (t1 - t0) * jax.numpy.stack(model.rates(t0, y)) + model.sigma * y * dw

    schemes = {"default": default_step, "euler": euler}
    steppers = {k: jax.jit(jax.vmap(f, (None, None, None, 1, 1), 1)) for k, f in schemes.items()}

    def ends(scheme, steps, fine):
        y = np.broadcast_to(np.array(peers.START)[:, None], (3, paths))
        for dw in fine.reshape(steps, -1, 3, paths).sum(axis=1):
            y = steppers[scheme](model, 0.0, peers.END / steps, y, dw)
        return np.asarray(y)

    rng, gaps = np.random.default_rng(0), []
    for _ in range(rounds):
        fine = rng.normal(0, np.sqrt(peers.END / STEPS), (STEPS, 3, paths))
        reference = ends("default", 500, fine)
        gaps.append([ends(*run, fine) - reference for run in runs])
    gaps = np.concatenate(gaps, axis=-1)
    errors = gaps.std(axis=-1) / np.sqrt(gaps.shape[-1])
    return dict(zip(runs, gaps.mean(axis=-1), strict=True)), dict(zip(runs, errors, strict=True))


def default_scheme():
    model = aj.Stochastic(aj.models.PlanktonFishMussel(), 0.25)
    runs = [("default", n) for n in (40, 50, 100)] + [("euler", n) for n in (250, 500, STEPS)]
    bias, error = biases(model, runs)
    worst = {run: np.abs(values).max() for run, values in bias.items()}
    solvers = {"default": None, "euler": "euler"}

    def means(run):  # The peer computes no quantiles either.
        return timed(lambda: ours(model, run[1], solver=solvers[run[0]], quantiles=False), 5)

    mine = {run: means(run) for run in runs}
    numba = {run: numba_mussels(0.25, run[1]) for run in runs[3:]}
    peer, allowed = numba[runs[-1]], np.abs(bias[runs[-1]])
    curves = {
        label: [[timings[run].warm, worst[run]] for run in shared]
        for label, timings, shared in (
            ("aquajax, default scheme", mine, runs[:3]),
            ("aquajax, Euler-Maruyama", mine, runs[3:]),
            ("Numba, Euler-Maruyama", numba, runs[3:]),
        )
    }

    def at_most(limit, work, **more):
        """Record the longest step whose biases are below `limit` by two standard errors."""
        run = next(run for run in runs[:3] if np.all(abs(bias[run]) + 2 * error[run] <= limit))
        shown = [np.array2string(1e4 * bias[one], precision=0) for one in (run, runs[-1])]
        spread = np.max(mine[run].value.std[-1] / peer.value.std(axis=0))
        accuracy = (
            f"at dt {peers.END / run[1]:g} the biases are {shown[0]} against {shown[1]}, ± "
            f"{1e4 * error[run].max():.0f}, in units of 1e-4; standard errors are {spread:.2f} "
            "times the peer's"
        )
        unit, ratio = (
            "times as fast as Numba's Euler-Maruyama at dt 0.05",
            peer.warm / mine[run].warm,
        )
        # Other steps share the program that the first run compiled.
        timing = dataclasses.replace(mine[run], cold=mine[runs[0]].cold)
        record(work, ratio, unit, ours=timing, peer=peer, accuracy=accuracy, **more)

    work = "Means at sigma 0.25 by the default scheme, at no more bias"
    at_most(allowed.max(), work, at_least=10, work_precision=curves)
    at_most(allowed, "The same, at no more bias in any one state")


def gradient(name, **options):
    model = aj.Stochastic(aj.models.PlanktonFishMussel(), 0.1)

    def mean(model):
        return ours(model, **options).mean[-1, 2]

    both = jax.jit(jax.value_and_grad(mean))
    forward, backward = timed(lambda: mean(model), 5), timed(lambda: both(model), 5)
    difference = (mean(model.replace(a=1 + 1e-5)) - mean(model.replace(a=1 - 1e-5))) / 2e-5
    record(
        f"A mean and its gradient in 14 parameters, {name}",
        backward.warm / forward.warm,
        "times the cost of the ensemble",
        at_most=5,
        ours=backward,
        peer=forward,
        accuracy=f"{abs(backward.value[1].a / difference - 1):.0e} from a central difference in a",
    )
    # Under jit, the compiler drops the quantiles, the other means and the counts of bad paths.
    alone = jax.jit(mean)
    bare = timed(lambda: alone(model), 5)
    unit = "times the cost of that one mean alone under jit"
    record("The same", backward.warm / bare.warm, unit, ours=backward, peer=bare)


if __name__ == "__main__":
    aj.setup(cache=False)
    euler_maruyama()
    default_scheme()
    gradient("default scheme", steps=100)
    gradient("Euler-Maruyama", paths=PATHS // 2, solver="euler")
