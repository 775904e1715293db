"""Denoise a photograph by solving (I + GᵀWG) x = noisy, with edge weights W from a small network.

G takes the differences between neighbouring pixels. The loss is on x alone, and reaches the network through
the sparse solve. Every model trains on the photograph's left half and is judged on its right half.
"""

import argparse
import time

import matplotlib.pyplot as plt
import torch
from matplotlib import cbook
from torch import nn

import nfnet

NOISE, CROP = 0.1, 48


class Detail(nn.Module):
    """The image less its local mean, so that what is learned in the shadows holds in the light."""

    def forward(self, image):
        return image - nn.functional.avg_pool2d(image, 7, 1, 3, count_include_pad=False)


def convolutions(outputs):
    sizes = ((1, 16), (16, 16), (16, outputs))
    first, second, last = (nn.Conv2d(*size, 3, padding=1, padding_mode="replicate") for size in sizes)
    return nn.Sequential(Detail(), first, nn.GELU(), second, nn.GELU(), last)


class Smoother(nn.Module):
    """`edges` gives the log weights of each pixel's edges downward and rightward, (2, height, width)."""

    def __init__(self, edges):
        super().__init__()
        self.edges, self.solver = edges, nfnet.NeuroFuzzySolver(assume="positive_definite")

    def weights(self, image):
        return self.edges(image[None] / NOISE).clamp(-8, 6).exp()

    def forward(self, image):
        down, right = self.weights(image)
        w = torch.cat([down[:-1].flatten(), right[:, :-1].flatten()])
        pixels = torch.arange(image.numel())
        grid = pixels.view_as(image)
        i = torch.cat([grid[:-1].flatten(), grid[:, :-1].flatten()])
        j = torch.cat([grid[1:].flatten(), grid[:, 1:].flatten()])
        # Entries at the same place add up, which sums each pixel's weights on the diagonal.
        places = torch.stack([torch.cat([pixels, i, j, i, j]), torch.cat([pixels, i, j, j, i])])
        values = torch.cat([torch.ones(len(pixels)), w, w, -w, -w])
        A = torch.sparse_coo_tensor(places, values, (len(pixels), len(pixels)), check_invariants=True)
        return self.solver(A, image.flatten()).view_as(image)


class Uniform(nn.Module):
    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.zeros(()))

    def forward(self, image):
        return self.level.expand(2, *image.shape[1:])


class Formula(nn.Module):
    """The classical choice: a weight that falls with the difference across the edge, after a slight blur."""

    def __init__(self):
        super().__init__()
        self.level, self.fall, self.sharpness = (nn.Parameter(torch.tensor(v)) for v in (2.0, 1.0, 1.5))

    def forward(self, image):
        blurred = nn.functional.avg_pool2d(image, 3, 1, 1, count_include_pad=False)
        steps = torch.cat([blurred.roll(-1, axis) - blurred for axis in (1, 2)])
        return self.level - self.fall * (self.sharpness.exp() * steps).square().log1p()


class Direct(nn.Module):
    """The same network with no solve: it predicts the noise."""

    def __init__(self):
        super().__init__()
        self.noise = convolutions(1)

    def forward(self, image):
        return image - NOISE * self.noise(image[None] / NOISE)[0]


def train(model, photograph, steps):
    generator = torch.Generator().manual_seed(0)  # every model sees the same crops and noise
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        top, left = (int(torch.randint(size - CROP, (), generator=generator)) for size in photograph.shape)
        clean = photograph[top : top + CROP, left : left + CROP]
        noisy = clean + NOISE * torch.randn(clean.shape, generator=generator)
        optimizer.zero_grad()
        ((model(noisy) - clean) / NOISE).square().mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.3)
        optimizer.step()
        schedule.step()


def psnr(image, clean):
    return float(-10 * (image - clean).square().mean().log10())


def draw(images, scores, weights, path):
    figure, panels = plt.subplots(1, 5, figsize=(11, 3.1), layout="constrained")
    face = (slice(110, 290), slice(0, 130)) if len(weights) > 290 else ...
    names = ("noisy", "uniform weights", "learned weights", "original")
    for panel, name in zip(panels, names, strict=False):
        panel.imshow(images[name][face].numpy(), cmap="gray", vmin=0, vmax=1)
        panel.set_title(f"{name}, {scores[name]:.1f} dB" if name in scores else name, fontsize=11)
    figure.colorbar(panels[-1].imshow(weights[face].numpy(), cmap="gray", norm="log"), shrink=0.8)
    panels[-1].set_title("the weaker edge weight", fontsize=11)
    for panel in panels:
        panel.set_axis_off()
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run")
    parser.add_argument("--out", default="learned_smoothing.png", help="the picture")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    colours = plt.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    stride, steps = (3, 30) if options.small else (1, 400)
    seen, clean = (torch.tensor(colours[::stride, ::stride]).float().mean(2) / 255).chunk(2, dim=1)
    noisy = clean + NOISE * torch.randn_like(clean)
    models = {
        "uniform weights": Smoother(Uniform()),
        "formula weights": Smoother(Formula()),
        "learned weights": Smoother(convolutions(2)),
        "network alone": Direct(),
    }

    images, scores = {"original": clean, "noisy": noisy}, {"noisy": psnr(noisy, clean)}
    print(f"{steps} training steps each. PSNR on the unseen half, a system of {clean.numel():,} unknowns\n")
    print(f"{'':16}{'PSNR':>9}{'parameters':>12}{'training':>11}\n{'noisy':16}{scores['noisy']:6.2f} dB")
    for name, model in models.items():
        began = time.perf_counter()
        train(model, seen, steps)
        seconds = time.perf_counter() - began
        images[name] = model.requires_grad_(False)(noisy)
        scores[name] = psnr(images[name], clean)
        count = sum(p.numel() for key, p in model.named_parameters() if not key.startswith("solver"))
        print(f"{name:16}{scores[name]:6.2f} dB{count:12,}{seconds:9.1f} s", flush=True)
    draw(images, scores, models["learned weights"].weights(noisy).amin(0), options.out)
    print(f"\nWrote {options.out}")
    return scores


if __name__ == "__main__":
    main()
