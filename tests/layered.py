"""Random layered slabs, cylinders and spheres in SI units, and their exact quantities.

Each layer has a matrix that takes the transforms of u at its ends to the flows there. mpmath joins those, and
inverts the result. Run this file with a number of cases, as in `python tests/layered.py 300`.
"""

import sys
import warnings
from dataclasses import dataclass, replace

import mpmath
import numpy as np

import fracfem as ff

SYMMETRIES = (None, "cylindrical", "spherical")
SMALLEST_GOAL = 1e-10


def bessel_k0(x):
    """For a small argument mpmath takes a slow limit in the order, so the series stands in (DLMF 10.31.2)."""
    if abs(x) > 0.5 * mpmath.mp.prec:
        return mpmath.besselk(0, x)
    with mpmath.extraprec(3 * int(abs(x)) + 10):
        ratio = x * x / 4
        weight = -mpmath.log(x / 2) - mpmath.euler
        total = weight
        term = 1
        for k in range(1, 2 * int(abs(x)) + 25):
            term *= ratio / (k * k)
            weight += mpmath.mpf(1) / k
            total += weight * term
        return total


@dataclass(frozen=True)
class Body:
    """A wall is `(kind, value, Robin coefficient)`, or None at the centre. Areas grow like r^power."""

    power: int
    order: float
    edges: np.ndarray
    diffusivity: np.ndarray
    capacity: np.ndarray
    initial: np.ndarray
    walls: tuple
    cells: int

    def problem(self):
        names = [f"layer {i}" for i in range(len(self.initial))]
        domain = ff.interval(self.edges, self.cells, regions=names, symmetry=SYMMETRIES[self.power])
        data = {
            name: dict(zip(names, getattr(self, name).tolist(), strict=True))
            for name in ("diffusivity", "capacity", "initial")
        }
        boundary = {
            side: ff.Robin(wall[2], wall[1]) if wall[0] is ff.Robin else wall[0](wall[1])
            for side, wall in zip(("left", "right"), self.walls, strict=True)
            if wall
        }
        return ff.Problem(domain, ff.Caputo(self.order), boundary=boundary, **data)

    def area(self, r):
        return (mpmath.mpf(1), 2 * mpmath.pi * r, 4 * mpmath.pi * r**2)[self.power]

    def volume(self, layer):
        inner, outer = map(mpmath.mpf, self.edges[layer : layer + 2])
        return (self.area(outer) * outer - self.area(inner) * inner) / (self.power + 1)

    def _modes(self, m, r):
        """The growing and the decaying solution at r, and their slopes."""
        if self.power == 1:
            f = mpmath.besseli(0, m * r)
            g = bessel_k0(m * r)
            slope = m * mpmath.besseli(1, m * r)
            return (f, g), (slope, (slope * g - 1 / r) / f)  # By the Wronskian.
        values = mpmath.exp(m * r), mpmath.exp(-m * r)
        if self.power == 0:
            return values, (m * values[0], -m * values[1])
        values = mpmath.sinh(m * r) / r, values[1] / r
        return values, ((m * mpmath.cosh(m * r) - values[0]) / r, -(m + 1 / r) * values[1])

    def _layer(self, layer, symbol):
        """The matrix from `u − u₀` at both ends to what flows into the layer there."""
        a = mpmath.mpf(self.diffusivity[layer])
        m = mpmath.sqrt(symbol * self.capacity[layer] / a)
        inner, outer = map(mpmath.mpf, self.edges[layer : layer + 2])
        (f, g), (df, dg) = self._modes(m, outer)
        if self.power and inner == 0:
            return [[1, 0], [0, a * self.area(outer) * df / f]]
        (f0, g0), (df0, dg0) = self._modes(m, inner)
        left = -a * self.area(inner) / (f0 * g - f * g0)
        right = a * self.area(outer) / (f0 * g - f * g0)
        return [
            [left * (df0 * g - dg0 * f), left * (dg0 * f0 - df0 * g0)],
            [right * (df * g - dg * f), right * (dg * f0 - df * g0)],
        ]

    def transfer(self, z):
        """z times the transforms of u at the edges, and of the flows into each layer at its two ends."""
        count = len(self.initial)
        matrices = [self._layer(i, z ** mpmath.mpf(self.order)) for i in range(count)]
        rows = [[mpmath.mpf(0)] * (count + 2) for _ in range(count + 1)]  # The last column is the right side.
        for i, matrix in enumerate(matrices):
            for j, k in np.ndindex(2, 2):
                rows[i + j][i + k] += matrix[j][k]
                rows[i + j][-1] += matrix[j][k] * self.initial[i]
        for node, wall in zip((0, count), self.walls, strict=True):
            kind, value, coefficient = wall or (None, 0, 0)
            area = self.area(mpmath.mpf(self.edges[node]))
            if kind is ff.Dirichlet:
                rows[node] = [mpmath.mpf(k == node) for k in range(count + 1)] + [mpmath.mpf(value)]
            elif kind is ff.Robin:
                rows[node][node] += area * coefficient
                rows[node][-1] += area * coefficient * value
            else:
                rows[node][-1] += area * value
        for i in range(count):
            factor = rows[i + 1][i] / rows[i][i]
            rows[i + 1] = [x - factor * y for x, y in zip(rows[i + 1], rows[i], strict=True)]
        u = [rows[count][-1] / rows[count][count]]
        for i in reversed(range(count)):
            u.insert(0, (rows[i][-1] - rows[i][i + 1] * u[0]) / rows[i][i])
        flows = [
            [row[0] * (u[i] - self.initial[i]) + row[1] * (u[i + 1] - self.initial[i]) for row in matrix]
            for i, matrix in enumerate(matrices)
        ]
        return u, flows

    def cut_at(self, point):
        """The same body with an edge at this point, and the number of that edge."""
        edge = int(np.searchsorted(self.edges, point))
        if self.edges[edge] == point:
            return self, edge
        data = {
            name: np.insert(getattr(self, name), edge - 1, getattr(self, name)[edge - 1])
            for name in ("diffusivity", "capacity", "initial")
        }
        return replace(self, edges=np.insert(self.edges, edge, point), **data), edge

    def transform(self, goal, z):
        if isinstance(goal, ff.Probe):
            body, edge = self.cut_at(goal.point[0])
            return body.transfer(z)[0][edge] / z
        flows = self.transfer(z)[1]
        if isinstance(goal, ff.Flux):
            return -(flows[0][0] if goal.boundary == "left" else flows[-1][1]) / z
        i = int(goal.region.split()[1])
        gain = sum(flows[i]) / (z ** mpmath.mpf(self.order) * self.capacity[i] * self.volume(i))
        return (self.initial[i] + gain if isinstance(goal, ff.Average) else -gain / self.initial[i]) / z

    def exact(self, goal, t):
        """Talbot's rule with 36 nodes gives over 20 digits of the data."""

        def transform(z):
            with mpmath.workdps(45):
                return self.transform(goal, z)

        return float(mpmath.invertlaplace(transform, t, method="talbot", degree=36))

    @property
    def resistance(self):
        return float(sum(np.diff(self.edges) / self.diffusivity))


def draw_body(random):
    """Its data differ by about 1 from an offset."""
    count = random.integers(1, 4)
    power = int(random.integers(3))
    size = 10 ** random.uniform(-5, 1)
    is_solid = power > 0 and random.random() < 0.6
    start = 0 if is_solid or power == 0 else size * 10 ** random.uniform(-1.5, 0.5)
    edges = start + size * np.r_[0, np.cumsum(10 ** random.uniform(-1.5, 0, count))]
    diffusivity = 10 ** (random.uniform(-14, -6) + random.uniform(0, 10, count))
    capacity = 10 ** (random.uniform(-4, 2) + random.choice([2, 6]) * random.random(count))
    offset = random.choice([0, 0, 293.15, 1e5])
    initial = np.full(count, offset)
    if random.random() < 0.35:
        initial[random.integers(count)] += 1
    conductance = 1 / sum(np.diff(edges) / diffusivity)
    driven = 1 if is_solid else random.integers(2)
    walls = []
    for side in range(2):
        kind = (ff.Dirichlet, ff.Dirichlet, ff.Robin, ff.Neumann)[random.integers(4)]
        step = random.choice([-1, 1]) * (side == driven and np.ptp(initial) == 0)
        value = step * conductance if kind is ff.Neumann else offset + step
        walls.append((kind, float(value), conductance * 10 ** random.uniform(-3, 6)))
    order = float(random.choice([1, 1, random.uniform(0.3, 1)]))
    walls = (None if is_solid else walls[0], walls[1])
    return Body(power, order, edges, diffusivity, capacity, initial, walls, int(random.integers(2, 21)))


def draw_goal(random, body):
    """A quantity, and the size that the data give it: the steady flow for a flux, or else 1."""
    sides = [side for side, wall in enumerate(body.walls) if wall and wall[0] is not ff.Neumann]
    layer = random.integers(len(body.initial))
    kind = random.random()
    if sides and kind < 0.55:
        side = random.choice(sides)
        resistance = body.resistance + sum(1 / wall[2] for wall in body.walls if wall and wall[0] is ff.Robin)
        return ff.Flux(("left", "right")[side]), float(body.area(body.edges[-side])) / resistance
    if kind < 0.8:
        return ff.Probe(random.uniform(*body.edges[layer : layer + 2])), 1
    if body.initial[layer]:
        return ff.Released(f"layer {layer}"), 1 / body.initial[layer]
    return ff.Average(f"layer {layer}"), 1


def draw(seed):
    """A body, a goal, a time, a tolerance and the exact value. Most goals aim at a small size."""
    random = np.random.default_rng(seed)
    while True:
        body = draw_body(random)
        goal, scale = draw_goal(random, body)
        crossing = (np.diff(body.edges) * np.sqrt(body.capacity / body.diffusivity)).sum() ** 2
        t = crossing * 10 ** random.uniform(-2.3, 1)
        t **= 1 / body.order
        value = body.exact(goal, t)
        aim = 10 ** random.uniform(-10, -2) if random.random() < 0.6 else np.inf
        for _ in range(4):  # Ahead of a front, the logarithm of the value is about a multiple of 1/t.
            if (size := abs(value) / scale) > 10 * aim:
                t /= (np.log(aim) / min(np.log(size), np.log(aim) / 6)) ** (1 / body.order)
                value = body.exact(goal, t)
        if abs(value) >= SMALLEST_GOAL * scale:
            return body, goal, t, 10 ** random.uniform(-6, -2), value


def outcome(body, goal, t, tol, value):
    """The true error over the tolerance, the warnings, and the solution."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = ff.solve(body.problem(), t, space_tol=tol, goals=[goal])
        error = abs(solution.observe(goal)[0] / value - 1)
    return error / tol, [str(each.message) for each in caught], solution


if __name__ == "__main__":
    outcomes = [outcome(*draw(seed))[:2] for seed in range(int(sys.argv[1]))]
    print("Silently over:", [seed for seed, (error, told) in enumerate(outcomes) if error > 1 and not told])
    print("Warned:", [seed for seed, (_, told) in enumerate(outcomes) if told])
