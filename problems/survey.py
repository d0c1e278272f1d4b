"""A robot's path around a site, from its drifting odometry and from places that it recognizes.

Every pose has two coordinates and a heading, so 3,333 poses are 9,999 parameters. Each residual depends on at most six
of them, and the fit is not told which.
"""

import numpy as np

import rtrdfo

POSES, LAPS = 3333, 5
ERRORS = np.array([0.01, 0.01, 0.002])  # of a measured move: ahead and aside in metres, and the turn in radians


class Survey:
    def __init__(self, poses=POSES, seed=1):
        rng = np.random.default_rng(seed)
        angle = np.linspace(0, 2 * np.pi * LAPS, poses)
        place = (30 + 8 * np.sin(3 * angle) + 0.2 * angle) * np.exp(1j * angle)
        self.truth = np.column_stack([place.real, place.imag, np.unwrap(np.angle(np.gradient(place)))])
        # A move to the next pose, and from every tenth pose, the sight of where it was a lap before.
        lap, index = poses // LAPS, np.arange(poses)
        self.begin, self.end = np.append(index[:-1], index[:-lap:10]), np.append(index[1:], index[lap::10])
        self.measured = self.moves(self.truth) + ERRORS * rng.standard_normal((self.begin.size, 3))

    def moves(self, poses):
        """Each as the robot sees it from where the move begins."""
        begin, end = poses[self.begin], poses[self.end]
        way = ((end - begin)[:, :2] @ [1, 1j]) * np.exp(-1j * begin[:, 2])
        return np.column_stack([way.real, way.imag, (end - begin)[:, 2]])

    def residuals(self, x):
        poses = x.reshape(-1, 3)
        return (np.vstack([self.moves(poses) - self.measured, poses[0] - self.truth[0]]) / ERRORS).ravel()

    def start(self):
        """Dead reckoning: the measured moves, added up."""
        ahead, aside, turn = self.measured[: len(self.truth) - 1].T
        heading = self.truth[0, 2] + np.append(0, np.cumsum(turn))
        place = self.truth[0, :2] @ [1, 1j] + np.append(0, np.cumsum((ahead + 1j * aside) * np.exp(1j * heading[:-1])))
        return np.column_stack([place.real, place.imag, heading]).ravel()

    def solve(self, **options):
        return rtrdfo.least_squares(self.residuals, self.start(), seed=1, **options)


if __name__ == "__main__":
    survey = Survey()
    result = survey.solve()
    print(f"{result.message} after {result.nfev} evaluations of {result.x.size} parameters")
    # Each residual has a variance of 1, so twice the least cost should be near the degrees of freedom.
    print(f"chi-square {2 * result.cost:.0f} for {result.fun.size - result.x.size} degrees of freedom")
