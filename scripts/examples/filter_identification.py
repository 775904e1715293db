"""Find a filter's taps from its input and its output, when the output is hit by impulses.

Each output sample is an equation in the taps. The shipped trust rules discount the samples that were hit.
"""

import argparse
import time

import matplotlib.pyplot as plt
import torch
from scipy import signal

import nfnet

TAPS, SAMPLES, NOISE, IMPULSE = 21, 500, 0.02, 2.0  # the last two are standard deviations
RATES, PICTURED = (0.0, 0.02, 0.1, 0.25), 0.1  # shares of the samples that are hit


def record(taps, trials, rate):
    """For each trial, the input's convolution matrix, the noisy output, and the samples that were hit."""
    A = torch.randn(trials, SAMPLES + TAPS - 1).double().unfold(1, TAPS, 1).flip(2)
    hit = torch.rand(trials, SAMPLES) < rate
    b = A @ taps + NOISE * torch.randn(trials, SAMPLES) + IMPULSE * torch.randn(trials, SAMPLES) * hit
    return A, b, hit


def reweighted(A, b, x, weight):
    """A classical M-estimate, with the noise's scale from the median residual."""
    for _ in range(20):
        size = (b - (A @ x[..., None])[..., 0]).abs()
        scale = 1.4826 * size.median(1, keepdim=True).values
        x = nfnet.solve(A, b, weights=weight(size / scale)).x
    return x


def huber(A, b):
    return reweighted(A, b, nfnet.solve(A, b).x, lambda z: (1.345 / z).clamp(max=1))


def tukey(A, b):
    return reweighted(A, b, huber(A, b), lambda z: (1 - (z / 4.685) ** 2).clamp(min=0) ** 2)


METHODS = {
    "least squares": lambda A, b, hit: nfnet.solve(A, b).x,
    "Huber": lambda A, b, hit: huber(A, b),
    "Tukey": lambda A, b, hit: tukey(A, b),
    "learned trust": lambda A, b, hit: nfnet.solve(A, b, robust=True).x,
    "told the hits": lambda A, b, hit: nfnet.solve(A, b, weights=(~hit).double()).x,
}


def draw(taps, path):
    A, b, _ = (part[0] for part in record(taps, 1, PICTURED))
    solution = nfnet.solve(A, b, robust=True)
    figure, (output, response) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    output.plot((A @ taps)[:150], color="0.7", lw=1, zorder=0, label="without noise")
    dots = output.scatter(range(150), b[:150], 18, solution.trust[:150], cmap="coolwarm_r", vmin=0, vmax=1)
    figure.colorbar(dots, label="trust")
    output.set(title=f"The output, with {PICTURED:.0%} of the samples hit", xlabel="sample")
    output.legend(frameon=False)
    for name, x, style in (
        ("true filter", taps, {"color": "0.75", "lw": 5}),
        ("least squares", nfnet.solve(A, b).x, {"color": "C3"}),
        ("learned trust", solution.x, {"color": "C0"}),
    ):
        gain = torch.fft.rfft(x, 512).abs()
        response.plot(torch.fft.rfftfreq(512), 20 * gain.log10(), label=name, **style)
    response.set(title="Frequency response", xlabel="cycles per sample", ylabel="dB", ylim=(-70, 5))
    response.legend(frameon=False, loc="lower left")
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run")
    parser.add_argument("--out", default="filter_identification.png", help="the picture")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    trials, rates = (8, (0.0, PICTURED)) if options.small else (200, RATES)
    taps = torch.from_numpy(signal.firwin(TAPS, 0.4, window=("kaiser", 2.0)))
    recordings = {rate: record(taps, trials, rate) for rate in rates}

    print(f"Median error in {TAPS} taps over {trials} trials of {SAMPLES} samples, relative to their norm\n")
    print(f"{'samples hit':16}" + "".join(f"{rate:9.0%}" for rate in rates) + f"{'a batch':>12}")
    errors = {}
    for name, method in METHODS.items():
        seconds = []
        for rate, recording in recordings.items():
            began = time.perf_counter()
            x = method(*recording)
            seconds.append(time.perf_counter() - began)
            errors[name, rate] = float((x - taps).norm(dim=1).median() / taps.norm())
        row = "".join(f"{errors[name, rate]:9.2%}" for rate in rates)
        print(f"{name:16}{row}{1000 * torch.tensor(seconds).median():9.0f} ms")
    draw(taps, options.out)
    print(f"\nWrote {options.out}")
    return errors


if __name__ == "__main__":
    main()
