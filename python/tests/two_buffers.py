"""`layerwise` as the docs state it, in place and with two buffers. It is told each tensor's
origin and size, and takes only matrices whose sides get whole bases, and heads of few classes."""

import math

import torch


def rms(tensor):
    return float(tensor.square().mean().sqrt())


def sampled(tensor):
    return tensor.detach().flatten()[:: tensor.numel() // 256 | 1].clone()


class Side:
    """One side of a matrix, with its whole covariance in the weights' own coordinates."""

    def __init__(self, length, dtype):
        self.basis = torch.eye(length, dtype=dtype)
        self.covariance = torch.zeros_like(self.basis)

    def renew(self):
        """Gives the squared cosines between the old vectors and the new."""
        old, shift = self.basis, 1e-3 * self.covariance.diag().mean()
        self.basis = torch.linalg.qr(self.covariance @ old + shift * old).Q
        return (old.T @ self.basis).square()


class Tensor:
    """The parameter holds y. The buffers are v and d = z − x."""

    def __init__(self, parameter, origin, size, width, lr=1.0, weight_decay=0.0):
        self.parameter, self.origin, self.size = parameter, origin, size
        self.lr, self.weight_decay = lr, weight_decay
        self.d, self.v = torch.zeros_like(parameter), torch.zeros_like(parameter)
        is_rotated = parameter.dim() == 2 and origin != "pretrained"
        self.sides = [Side(n, parameter.dtype) for n in parameter.shape] if is_rotated else []
        self.sample = torch.zeros_like(sampled(parameter))
        self.t = self.a = self.power = self.distance = self.x_squares = self.cosine = 0
        self.caution, self.beta2, self.patience = 1, 0.999, min(1000, (width / 4) ** 2)
        self.half_life = max(20, (500 / width) ** 2)
        if origin == "new":
            self.share = 0.18 * math.sqrt(48 / 128)
            self.beta2, self.patience, self.half_life = 0.98, 1, math.inf
        elif origin == "head":
            self.share = max(0.02, 2.4 / width)
        else:
            self.share = max(0.06 / math.sqrt(width), 1.15 / width)

    @property
    def x(self):
        return self.parameter.detach() - self.a * self.d

    def direction(self, g, overall):
        t, power = self.t, rms(g) ** 2
        scale = min(1, math.sqrt(100 * self.power / power)) if self.power else 1
        g, weight = g * scale, (1 - self.beta2) / (1 - self.beta2**t)
        self.power += weight * (scale**2 * power - self.power)
        interval = 2 ** int(math.log2(min(max(t // 4, 1), 32)))
        if self.sides and t % (every := min(interval, 4)) == 0:
            for side, product in zip(self.sides, (g @ g.T, g.T @ g), strict=True):
                side.covariance.lerp_(product, every / min(t, 100))
        left, right = [side.basis for side in self.sides] or (None, None)
        rotated = left.T @ g @ right if self.sides else g
        root = self.v.lerp_(rotated.square(), weight).sqrt()
        u = (rotated / (root + 0.03 * root.mean() + 1e-4 * overall + 1e-30)).clamp(-3, 3)
        if self.sides and t % interval == 0:
            self.v = self.sides[0].renew().T @ self.v @ self.sides[1].renew()
        return (left @ u @ right.T if self.sides else u) * (g != 0), float(root.sum()) / scale

    def step(self, g, overall, schedule):
        self.t += 1
        t, y, x, d, factor = self.t, self.parameter.data, self.x, self.d, self.lr * schedule
        is_trained = self.origin == "pretrained"
        size = self.size if is_trained else max(self.size, math.sqrt(self.x_squares) / 25)
        usual = self.share * size * min(1, t / 12) / math.sqrt(1 + t / self.half_life)
        most = 0.1 * self.size if is_trained else 0.3 * max(self.size, math.sqrt(self.x_squares))
        grown = min(most, min(1, t / self.patience) * 2 * self.distance)
        signal = self.power / (self.power + (1e-4 * overall) ** 2)
        self.caution = min(
            1, max(1e-6, self.caution * math.exp(0.2 * (0.6 + signal * self.cosine)))
        )
        s = max(self.caution * factor * usual, min(1, factor) * grown)
        fading = 0
        if self.x_squares and not is_trained:
            fading = signal * min(s * s / self.x_squares, 1 / (t + 100))
            fading *= (1 - (x + d).square() / (64 * self.x_squares)).clamp(min=0)

        u, roots = self.direction(g, overall)
        last, self.sample = self.sample, sampled(g)
        norms = float(last.norm() * self.sample.norm())
        self.cosine = float(last @ self.sample) / norms if norms else 0
        self.distance += (-float((g * d).sum()) / roots - self.distance) / 10
        self.x_squares = rms(x) ** 2

        decay = min(1, s * self.weight_decay) * y * ((g != 0) | (d != 0))
        d -= s * u + fading * (x + d) * (g != 0) + decay
        y.copy_(x + 4 / (t + 3) * d)
        d *= 1 - 4 / (t + 3)
        self.a = 0


def step(tensors, schedule=1.0):
    count = sum(one.parameter.numel() for one in tensors)
    overall = sum(math.sqrt(one.power) * one.parameter.numel() for one in tensors) / count
    grads = [one.parameter.grad for one in tensors]
    overall = overall or math.sqrt(sum(g.square().sum() for g in grads if g is not None) / count)
    lead = 0.3 * min(1, max(0, (schedule - 0.05) / 0.2))
    for one, g in zip(tensors, grads, strict=True):
        if g is not None and g.any():
            one.step(g, overall, schedule)
        one.parameter.data += (lead - one.a) * one.d
        one.a = lead
