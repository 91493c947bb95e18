"""What the solver costs on images, beside plain loops whose step sizes were chosen by hand.

steps: a step on the image of `families/deblurring.py`, beside the bare four-operator step.
deblurring: that image to the default `tol`, in the time of how many bare steps.
inpainting, fourier: total variation with most pixels or frequencies missing, in float32, to the default `tol`, over
the time of 3,000 steps of Condat and Vũ's primal-dual method. The plain loop certifies nothing.
blurred: the same for a 7 × 7 blur inside h, with the differences written by hand. The loop is given the gradient of h.
shaken: the same for a 9 × 9 blur that is not separable, by JAX's `convolve2d`. The loop is given that gradient by FFT.
stars: ℓ1 deconvolution of point sources, in float32, over the time of 3,000 steps of FISTA.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.signal import convolve2d
from scipy import ndimage

import fbhf_jax as fbhf
from benchmarks import bare, common
from benchmarks.families import deblurring
from fbhf_jax import linear, prox

PLAIN_STEPS = 3000
CASES = ("steps", "deblurring", "inpainting", "fourier", "blurred", "shaken", "stars")
LABELS = {"inpainting": "Inpainting", "fourier": "Fourier data"}  # of those in the picture
QUICK = ["steps", "inpainting"]


def differences(x):
    return jnp.pad(jnp.diff(x, axis=0), ((0, 1), (0, 0))), jnp.pad(jnp.diff(x, axis=1), ((0, 0), (0, 1)))


def divergence(down, right):
    down, right = jnp.pad(down[:-1], ((1, 1), (0, 0))), jnp.pad(right[:, :-1], ((0, 0), (1, 1)))
    return jnp.diff(down, axis=0) + jnp.diff(right, axis=1)


def into_discs(down, right, radius):
    share = radius / jnp.maximum(radius, jnp.sqrt(down**2 + right**2))
    return share * down, share * right


def image(side, seed):
    """The bare step, with the blur as one pass along each axis, its start, and the same problem for the solver."""
    data = deblurring.draw(side, seed=seed)
    counts, bell, tau, sigma = jnp.asarray(data.counts), data.kernel.sum(0), 5.0, 0.09

    def blur(x):
        for axis in range(2):
            ends = (jax.lax.slice_in_dim(x, first, first + 4, axis=axis) for first in (side - 4, 0))
            wide = jnp.concatenate([next(ends), x, next(ends)], axis)
            x = sum(weight * jax.lax.slice_in_dim(wide, k, k + side, axis=axis) for k, weight in enumerate(bell))
        return x

    def ascend(field, x):
        return [part + sigma / 8 * change for part, change in zip(field, differences(x), strict=True)]

    def step(z):
        x, u, field = z
        y, w = jnp.maximum(x - tau * (blur(u) - divergence(*field)), 0), u + sigma * (blur(x) + deblurring.BACKGROUND)
        p = (w + 1 - jnp.sqrt((w - 1) ** 2 + 4 * sigma * counts)) / 2
        q = into_discs(*ascend(field, x), deblurring.WEIGHT)
        correction = blur(p - u) - divergence(*map(jnp.subtract, q, field))
        return y - tau * correction, p + sigma * blur(y - x), ascend(q, y - x)

    return step, (counts, 0 * counts, [0 * counts] * 2), functools.partial(deblurring.solve, data)


def picture_problems(side, seed):
    """The name, h, the weight of the total variation, a start, and any M and gradient that are not the usual."""
    rng = np.random.default_rng(seed)
    clouds = ndimage.gaussian_filter(rng.standard_normal((side, side)), side / 32)
    scene = 0.8 * np.digitize(clouds / clouds.std(), [-0.5, 0.5, 1.5]) / 3 + 0.2 * np.linspace(0, 1, side)
    noisy = jnp.asarray(scene + 0.02 * rng.standard_normal(scene.shape), np.float32)
    seen = jnp.asarray(rng.random(scene.shape) < 0.3, np.float32)
    yield "inpainting", lambda x: jnp.sum((seen * (x - noisy)) ** 2) / 2, 0.02, seen * noisy

    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    sampled = jnp.asarray(rng.random(scene.shape) < 0.15 + np.exp(-20 * frequencies), np.float32)
    spectrum = sampled * jnp.fft.fft2(noisy, norm="ortho")

    def misfit(x):
        errors = sampled * jnp.fft.fft2(x, norm="ortho") - spectrum
        return jnp.sum(errors.real**2 + errors.imag**2) / 2

    yield "fourier", misfit, 0.01, jnp.zeros_like(noisy)

    bell = np.exp(-((np.arange(-3, 4, dtype=np.float32) / 1.2) ** 2) / 2)
    K = linear.Convolution(np.outer(bell, bell) / bell.sum() ** 2)
    blurred = K(jnp.asarray(scene, np.float32)) + jnp.asarray(noisy - scene, np.float32)

    def M(x):
        return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])], -1)

    yield "blurred", lambda x: jnp.sum((K(x) - blurred) ** 2) / 2, 0.01, blurred, M, lambda x: K.T(K(x) - blurred)

    shake = np.float32(rng.dirichlet(np.full(81, 0.1)).reshape(9, 9))
    S = linear.Convolution(shake)
    shaken = S(jnp.asarray(scene, np.float32)) + jnp.asarray(noisy - scene, np.float32)

    def h(x):
        return jnp.sum((convolve2d(x, shake, "same") - shaken) ** 2) / 2

    yield "shaken", h, 0.01, shaken, None, lambda x: S.T(S(x) - shaken)


def primal_dual_step(gradient, weight, z, tau=0.2, sigma=0.55):
    x, field = z
    y = x - tau * (gradient(x) - divergence(*field))
    moved = (part + sigma * change for part, change in zip(field, differences(2 * y - x), strict=True))
    return y, into_discs(*moved, weight)


def ending(name, solution, seconds):
    return {"problem": name, "status": common.status(solution), "steps": solution.iterations, "seconds": seconds}


def deblur(step, start, solve):
    solve = functools.partial(solve, method=fbhf.Adaptive(newton_size=0))
    solve(max_iterations=1)
    solution, seconds = common.timed(solve)
    return ending("deblurring", solution, seconds) | {"in bare steps": seconds / bare.seconds(step, start)}


def beside_a_loop(out, name, solve, step, start, objective):
    solution, ours = common.warm(solve, repeats=1)
    (x, *_), plain = common.warm(bare.repeated(step, start, PLAIN_STEPS), repeats=3)
    excess = objective(x) / solution.objective - 1
    beside = {"plain loop, s": plain, "ours over the loop": ours / plain, "its objective above ours": excess}
    out.row(ending(name, solution, ours) | beside)
    if solution.success and name in LABELS:
        out.ratio("images", LABELS[name], "plain loop, no certificate", plain / ours)


def restore(out, name, h, weight, start, M=None, gradient=None):
    def objective(x):
        return h(x) + weight * jnp.hypot(*differences(x)).sum()

    solve = functools.partial(fbhf.minimize, start, g=prox.GroupL2(weight), M=M or linear.Gradient(), h=h)
    step = functools.partial(primal_dual_step, gradient or jax.grad(h), weight)
    beside_a_loop(out, name, solve, step, (start, (0 * start,) * 2), objective)


def find_stars(out, side, seed, weight=1e-3):
    rng, bell = np.random.default_rng(seed), np.exp(-((np.arange(-4, 5, dtype=np.float32) / 1.5) ** 2) / 2)
    K, stars = linear.Convolution(np.outer(bell, bell) / bell.sum() ** 2), rng.random((side, side)) < 0.02
    y = K(np.float32(stars * rng.exponential(size=stars.shape))) + np.float32(rng.normal(0, 0.003, stars.shape))

    def h(x):
        return jnp.sum((K(x) - y) ** 2) / 2

    def fista(state):
        x, ahead, k = state
        w = ahead - K.T(K(ahead) - y)
        new = w - jnp.clip(w, -weight, weight)
        return new, new + k / (k + 3) * (new - x), k + 1

    solve = functools.partial(fbhf.minimize, 0 * y, f=prox.L1(weight), h=h)
    beside_a_loop(out, "stars", solve, fista, (0 * y, 0 * y, np.float32(0)), lambda x: h(x) + weight * abs(x).sum())


def run(flags, out):
    side = 32 if flags.quick else 256
    if "steps" in flags.cases:
        bare.compare(*image(side, flags.seed), (100, 400, 2000), out)
    if flags.cases != ["steps"]:
        out.part(f"Images of {side} × {side}, to the default `tol`")
    if "deblurring" in flags.cases:
        out.row(deblur(*image(side, flags.seed)))
    for name, *problem in picture_problems(side, flags.seed):
        if name in flags.cases:
            restore(out, name, *problem)
    if "stars" in flags.cases:
        find_stars(out, side, flags.seed)
