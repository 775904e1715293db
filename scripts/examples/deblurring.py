"""A blurred, noisy photograph is restored through an FFT operator, in four ways.

Whatever a method has to choose, such as a penalty's weight or the rules, it chooses on the left half of the
photograph. Errors are measured on the right half.
"""

import argparse
import time

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import nfnet

WIDTH, NOISE, STEPS = 2.0, 0.01, 20  # the blur in pixels; the noise as a share of the blurred image's norm
PENALTIES = 0.02, 0.04, 0.08


def halves(small):
    """Of Matplotlib's photograph of Grace Hopper, in linear light, as a lens blurs it."""
    with get_sample_data("grace_hopper.jpg") as file:
        image = torch.tensor(plt.imread(file)).double().div(255).pow(2.2).mean(2)
    return torch.nn.functional.avg_pool2d(image[None], 8 if small else 1)[0].chunk(2, 1)


def blur(shape):
    squares = torch.fft.fftfreq(shape[0])[:, None] ** 2 + torch.fft.rfftfreq(shape[1]) ** 2
    gains = torch.exp(-2 * (torch.pi * WIDTH) ** 2 * squares.double())

    def product(images):
        return torch.fft.irfft2(torch.fft.rfft2(images) * gains, shape)

    return nfnet.Operator((shape, shape), product, product, torch.float64, batched=True)


def gradient(shape, weight):
    def forward(images):
        return weight * torch.stack([images.roll(1, dim) - images for dim in (-1, -2)], 1)

    def adjoint(slopes):
        return weight * (slopes[:, 0].roll(-1, -1) + slopes[:, 1].roll(-1, -2) - slopes.sum(1))

    return nfnet.Operator(((2, *shape), shape), forward, adjoint, torch.float64, batched=True)


def observe(images):
    A = blur(tuple(images.shape[-2:]))
    blurred = A.matvec(images)
    return A, blurred + NOISE * blurred.square().mean().sqrt() * torch.randn_like(blurred)


def error(x, image):
    return (x - image).norm() / image.norm()


def trained_layer(image, updates):
    layer, side = nfnet.NeuroFuzzySolver(steps=STEPS, method="cgls"), min(80, image.shape[1])
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for _ in range(updates):
        corners = zip(*(torch.randint(size - side + 1, (2,)) for size in image.shape), strict=True)
        crops = torch.stack([image[i : i + side, j : j + side] for i, j in corners])
        optimizer.zero_grad()
        error(layer(*observe(crops)), crops).log().backward()
        torch.nn.utils.clip_grad_norm_(layer.parameters(), 0.1)
        optimizer.step()
        schedule.step()
    return layer.requires_grad_(False)


def methods(image, updates):
    A, b = observe(image)
    weight = min(PENALTIES, key=lambda w: error(nfnet.solve(A, b, regularizer=gradient(b.shape, w)).x, image))
    layer = trained_layer(image, updates)
    return layer, {
        "blurred": lambda A, b: b,
        "500 steps": lambda A, b: nfnet.solve(A, b, max_iter=500, method="cgls").x,
        "stopped at the noise": lambda A, b: nfnet.solve(A, b, tol=NOISE, method="cgls").x,
        "gradient penalty": lambda A, b: nfnet.solve(A, b, regularizer=gradient(b.shape, weight)).x,
        "penalty and x ≥ 0": lambda A, b: (
            nfnet.solve(A, b, regularizer=gradient(b.shape, weight), bounds=(0, None)).x
        ),
        f"{STEPS} plain steps": lambda A, b: nfnet.solve(A, b, max_iter=STEPS, method="cgls").x,
        f"{STEPS} steps with rules": layer,
    }


def draw(images, errors, path):
    figure, axes = plt.subplots(2, 4, figsize=(11, 6.2), layout="constrained")
    for panel, (name, image) in zip(axes.flat, images.items(), strict=True):
        side = image.shape[1]
        panel.imshow(
            image[side // 2 : side // 2 + side].clamp(0, 1).pow(1 / 2.2).numpy(), cmap="gray", vmin=0, vmax=1
        )
        panel.set_title(f"{name}: {errors[name]:.1%}" if name in errors else name, fontsize="medium")
        panel.axis("off")
    figure.savefig(path, dpi=80)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run")
    parser.add_argument("--out", default="deblurring.png", help="the picture")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    left, right = halves(options.small)
    layer, restorers = methods(left, 10 if options.small else 150)
    (A, b), images, errors = observe(right), {"photograph": right}, {}
    print(f"{'':22}{'error':>9}{'time':>10}")
    for name, restore in restorers.items():
        began = time.perf_counter()
        images[name] = restore(A, b)
        errors[name] = float(error(images[name], right))
        print(f"{name:22}{errors[name]:9.1%}{time.perf_counter() - began:8.2f} s")
    plain = (nfnet.solve(A, b, max_iter=steps, method="cgls").x for steps in range(2, 60, 2))
    errors["best plain"] = min(float(error(x, right)) for x in plain)
    print(f"\nThe best number of plain steps, in hindsight, gives {errors['best plain']:.1%}. The rules:\n")
    print(f"{layer.network}\n\nWrote {options.out}")
    draw(images, errors, options.out)
    return errors


if __name__ == "__main__":
    main()
