"""The paper's networks and loss in plain PyTorch, written from its tables.

It shares no code with geomm, so it serves as the reference in the parity tests and the benchmark.
It needs the `torch` extra.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


def generator(size: int = 256, latent: int = 256, width: int = 64) -> nn.Sequential:
    """Table 2. `width` is the channel count at the two finest resolutions."""
    channels = width * size // 8
    first = nn.ConvTranspose2d(latent, channels, 4, 1, 0, bias=False)
    layers = [first, nn.BatchNorm2d(channels), nn.ReLU()]
    for _ in range(int(math.log2(size // 4))):
        narrower = max(channels // 2, width)
        layers.append(nn.Upsample(scale_factor=2, mode="nearest"))
        convolution = nn.Conv2d(channels, narrower, 3, 1, 1, bias=False, padding_mode="reflect")
        layers += [convolution, nn.BatchNorm2d(narrower), nn.ReLU()]
        channels = narrower
    last = nn.Conv2d(channels, 1, 3, 1, 1, padding_mode="reflect")
    return nn.Sequential(*layers, last, nn.Tanh())


def encoder(patch: int = 64) -> nn.Sequential:
    """Table 1(a), frozen."""
    layers, channels = [], 1
    for level in range(int(math.log2(patch // 4))):
        wider = 32 * 2**level
        convolution = nn.Conv2d(channels, wider, 4, 2, 1, bias=False)
        layers += [convolution, nn.BatchNorm2d(wider), nn.LeakyReLU(0.2)]
        channels = wider
    network = nn.Sequential(*layers, nn.Conv2d(channels, 8, 4, 1, 0), nn.Tanh(), nn.Flatten())
    return network.eval().requires_grad_(False)


def decoder(patch: int = 64) -> nn.Sequential:
    """Table 1(b)."""
    layers: list[nn.Module] = [nn.Unflatten(1, (8, 1, 1))]
    channels, stride, padding = 8, 1, 0
    for level in reversed(range(int(math.log2(patch // 4)))):
        narrower = 32 * 2**level
        convolution = nn.ConvTranspose2d(channels, narrower, 4, stride, padding, bias=False)
        layers += [convolution, nn.BatchNorm2d(narrower), nn.ReLU()]
        channels = narrower
        stride = 2
        padding = 1
    return nn.Sequential(*layers, nn.ConvTranspose2d(channels, 1, 4, 2, 1), nn.Tanh())


def patches(image: Tensor, corners: Tensor, side: int) -> Tensor:
    """(n, 1, side, side) patches of a (y, x) image."""
    rows, columns = (corners[:, axis, None] + torch.arange(side) for axis in (0, 1))
    return image[rows[:, :, None], columns[:, None, :]][:, None]


def mmd2(x: Tensor, y: Tensor) -> Tensor:
    """Unbiased, with the rational quadratic kernel at α = ½ and the median length."""

    def squares(a: Tensor, b: Tensor) -> Tensor:
        return (a[:, None] - b).square().sum(-1)

    length = squares(x, y).detach().sqrt().quantile(0.5)
    xx, yy, xy = ((1 + squares(a, b) / length**2) ** -0.5 for a, b in ((x, x), (y, y), (x, y)))
    within = sum((k.sum() - k.trace()) / (len(k) * (len(k) - 1)) for k in (xx, yy))
    return within - 2 * xy.mean()


def entropy(images: Tensor) -> Tensor:
    """Equation 7, without its constant."""
    flat = images.flatten(1)
    distances = torch.cdist(flat, flat, compute_mode="donot_use_mm_for_euclid_dist")
    return flat.shape[1] * distances.sort(dim=1).values[:, round(math.sqrt(len(flat)))].log().mean()


def mean_mmd2(
    images: Tensor, exemplar: Tensor, h: nn.Module, ours: Tensor, theirs: Tensor, side: int
) -> Tensor:
    """For (n, 1, y, x) images, with (n, patches, 2) corners in them and in the exemplar."""
    padded = functional.pad(images, [side // 2] * 4, mode="reflect")[:, 0]
    terms = [
        mmd2(h(patches(image, a, side)), h(patches(exemplar, b, side)))
        for image, a, b in zip(padded, ours, theirs, strict=True)
    ]
    return torch.stack(terms).mean()


def step(
    optimizer: torch.optim.Optimizer,
    images: Tensor,
    exemplar: Tensor,
    h: nn.Module,
    temperature: float,
) -> float:
    """One update with 128 random patches of 64×64 for each image."""
    ours = torch.randint(images.shape[-1] + 1, (len(images), 128, 2))
    theirs = torch.randint(min(exemplar.shape) - 63, (len(images), 128, 2))
    loss = mean_mmd2(images, exemplar, h, ours, theirs, 64)
    if temperature:
        loss = loss - temperature * entropy(images)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    return loss.item()
