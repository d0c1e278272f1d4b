"""Error rates of the projections and of the threshold test, and the sizes at which a sketch beats the direct method."""

from benchmarks._harness import Report, measure  # isort: skip

from functools import partial

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from rtrdfo import membership, projections
from rtrdfo.membership import PointIndex, threshold_rows


def distortion(report, rng):
    n, tolerance, failure, trials = 2048, 0.7, 0.05, 400
    vectors = np.column_stack([np.eye(n, 1), np.eye(n, 2).sum(axis=1), np.ones(n), rng.standard_normal(n)])
    vectors /= np.linalg.norm(vectors, axis=0)
    table = []
    for family in projections.FAMILIES:
        rows = projections.rows_needed(tolerance, failure=failure, family=family, n=n)
        images = np.array([projections.draw(family, rows, n, rng).apply(vectors) for _ in range(trials)])
        rates = (np.abs((images**2).sum(axis=1) - 1) > tolerance).mean(axis=0)
        table.append([family, rows, failure, *rates])
    report.table(
        "Distortion",
        ["family", "rows", "promised", "one spike", "two spikes", "constant", "random"],
        table,
        f"The share of {trials} draws that move a squared length by more than {tolerance}, at n = {n} and the rows of"
        " `rows_needed`. The Gaussian and orthogonal rows are the fewest possible, so their rates scatter around"
        " the promise, with a standard error of 0.01.",
    )


def threshold_errors(report, rng):
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    dimension = membership.doubling_dimension(circle, seed=rng)
    cases = [
        ("16 orthogonal points", np.eye(16), {"size": 16}, 0.1, 1000),
        ("16 orthogonal points", np.eye(16), {"size": 16}, 0.01, 3000),
        (f"circle, doubling dimension {dimension:.1f}", circle, {"doubling_dimension": dimension}, 0.1, 1000),
    ]
    table = []
    for name, points, description, failure, trials in cases:
        rows = threshold_rows(0.3, 1.0, failure=failure, **description)
        errors = np.zeros(3)
        for _ in range(trials):
            index = PointIndex(points.shape[1], keep_points=False, rows=rows, failure=failure, seed=rng)
            index.extend(points)
            query = 1.3 * points[0]
            found = index.nearest(query)
            too_far = np.linalg.norm(points[found.indices[0]] - query) > found.factor * 0.3
            errors += [index.within(0 * query, 0.3).member, not index.within(query, 0.3), too_far]
        table.append([name, rows, trials, failure, *(errors / trials)])
    report.table(
        "Threshold test",
        ["set", "rows", "trials", "promised", "false yes", "false no", "neighbour beyond its factor"],
        table,
        "Only sketches are kept. One query is at distance 1 from every point, and the other at exactly the radius, 0.3,"
        " from one. At exactly the radius the promise is an equality, so false noes scatter around it.",
    )


def one_row(report, rng):
    n, tolerance, trials = 20, 1e-6, 100
    false_yes = np.zeros(3)
    for _ in range(trials):
        matrix = rng.standard_normal((3, n))
        query = np.append(2, rng.integers(2, size=n - 1))
        sums = np.zeros(1)
        for entry in matrix[0]:
            sums = np.concatenate([sums, sums + entry])
        close = (np.flatnonzero(np.abs(sums - matrix[0] @ query) <= tolerance)[:, None] >> np.arange(n)) & 1
        agree = np.abs((close - query) @ matrix.T) <= tolerance
        false_yes += np.logical_and.accumulate(agree, axis=1).any(axis=0)
    report.table(
        "One row in floating point",
        ["rows", "false yes"],
        [[rows, rate] for rows, rate in enumerate(false_yes / trials, 1)],
        f"An integer point outside {{0, 1}}^{n}, against all its points, with Gaussian rows and equality taken to"
        f" {tolerance:g}, as integer solvers do. In exact arithmetic every rate would be 0. {trials} trials.",
    )


def neighbours(report, rng):
    def milliseconds(search, queries):
        seconds, found = measure(lambda: [search(query) for query in queries])
        return 1e3 * seconds / len(queries), np.array(found)

    table = []
    for size, n, spread in (
        (500, 64, 5),
        (1000, 256, 5),
        (2000, 256, 5),
        (4000, 256, 5),
        (4000, 2000, 5),
        (4000, 256, 256),
    ):
        cloud = rng.standard_normal((size + 10, spread)) @ rng.standard_normal((spread, n))
        points, queries = cloud[10:], cloud[:10]
        forced, default = PointIndex(n, rows=32, seed=rng), PointIndex(n, seed=rng)
        forced.extend(points)
        default.extend(points)
        scan, expected = milliseconds(lambda query, points=points: cdist(query[None], points).argmin(), queries)
        sketch, found = milliseconds(lambda query, index=forced: index.nearest(query).indices[0], queries)
        choice = "scan" if default.nearest(queries[0]).proved else "sketch"
        table.append([f"{size} × {n}", spread, scan, sketch, scan / sketch, choice, np.sum(found != expected)])
    report.table(
        "Nearest neighbour",
        [
            "points × coordinates",
            "dimension of the cloud",
            "cdist, ms",
            "sketch, ms",
            "gain",
            "default settles by",
            "wrong",
        ],
        table,
        "One query, once the points are sketched. Points are kept, so candidates are checked in the full space.",
    )


def race(test, peer, label, point, rows, expected):
    """One line of a table: the peer, the direct method and the sketch on one question."""
    direct, first = measure(lambda: test(point, rows, sketch=False), budget=0.3)
    sketch, second = measure(lambda: test(point, rows, sketch=True, seed=0), budget=0.3)
    theirs, _ = measure(lambda: peer(rows.T, point), budget=0.1)
    wrong = sum(not answer.proved or answer.member != expected for answer in (first, second))
    default = "sketch" if test(point, rows, seed=0).rows else "direct"
    size = "{} × {}".format(*rows.shape)
    return [size, label, 1e3 * theirs, 1e3 * direct, 1e3 * sketch, direct / sketch, second.rows or "-", default, wrong]


def crossover(report, heading, peer_name, table, note):
    columns = ["vectors × coordinates", "point", f"{peer_name}, ms", "direct, ms", "sketch first, ms", "gain"]
    report.table(heading, [*columns, "rows", "default settles by", "wrong or unproved"], table, note)


def subspaces(report, rng):
    table = []
    for count, n in (50, 4000), (100, 4000), (200, 2000), (200, 8000), (400, 2000), (400, 12000):
        basis = rng.standard_normal((count, n))
        line = partial(race, membership.in_subspace, np.linalg.lstsq)
        table.append(line("inside", rng.standard_normal(count) @ basis, basis, True))
        table.append(line("outside", rng.standard_normal(n), basis, False))
    crossover(report, "Subspace", "lstsq", table, "A Gaussian basis.")


def polyhedra(report, rng):
    def hull_nnls(columns, point):
        return optimize.nnls(np.vstack([columns, np.ones(columns.shape[1])]), np.append(point, 1))

    for heading, test, peer in ("Cone", membership.in_cone, optimize.nnls), ("Hull", membership.in_hull, hull_nnls):
        table = []
        for count, n in (50, 60), (300, 400), (1000, 1200), (1600, 2000):
            rows = rng.random((count, n))
            inside = rng.dirichlet(np.ones(count)) @ rows
            line = partial(race, test, peer)
            table.append(line("far outside", rng.random(n), rows, False))
            table.append(line("far outside, centred", rng.random(n) - 0.5, rows - 0.5, False))
            table.append(line("just outside", inside + 1e-2 * rng.standard_normal(n), rows, False))
            table.append(line("inside", inside, rows, True))
        note = "Uniform entries in [0, 1], or centred on 0. Where no sketch separates, the direct method follows."
        crossover(report, heading, "nnls", table, note)


def main():
    report = Report("membership", "Projections and membership")
    for section in distortion, threshold_errors, one_row, neighbours, subspaces, polyhedra:
        section(report, np.random.default_rng(0))
    report.write()


if __name__ == "__main__":
    main()
