"""The likelihood of joined equations, whose innovations may be correlated and parameters shared."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.classical.equation import Equation, equation_of
from pymc_slm.classical.profile import AXES, Profile, climb, find_modes
from pymc_slm.model.joining import JoinedModel, Member, members_of
from pymc_slm.model.joining.correlations import fixed_pairs

_STEP = 1e-3  # in standard errors


class Peak(NamedTuple):
    values: pd.Series  # of the distinct parameters
    log_likelihood: float
    covariance: np.ndarray | None


class _Block:
    """Equations whose innovations are correlated. No evaluation depends on the number of areas."""

    def __init__(self, members: list[Member], pairs: list[str]) -> None:
        self.members, self._pairs = members, pairs
        self.equations = [equation_of(member.design) for member in members]
        ids, self.n, parts = members[0].design.rows.W.ids, len(self.equations[0].y), []
        for member, own in zip(members, self.equations, strict=True):
            plain = np.column_stack([own.Z, own.y - own.known, own.lag("rho", own.y)])
            order = member.design.rows.W.ids.get_indexer(ids)
            parts += [own.filtered(part, 0.0)[order] for part in (plain, own.lag("lam", plain))]
        ends = np.cumsum([part.shape[1] for part in parts])[:-1]
        short = np.hsplit(np.linalg.qr(np.hstack(parts), mode="r"), ends)
        self._plain, self._lagged = short[::2], short[1::2]

    def evaluate(self, values: dict[str, float]) -> tuple[float, dict[str, float]]:
        """The log-likelihood and its slopes, by the rows of the table."""
        size, total, slopes = len(self.members), 0.0, {}
        sds = np.array([values[member.name("sigma")] for member in self.members])
        R, upper = np.eye(size), np.triu_indices(size, 1)
        R[upper] = R.T[upper] = [values[pair] for pair in self._pairs]
        if (sds <= 0).any() or np.linalg.eigvalsh(R)[0] <= 0:
            return -np.inf, {}
        filtered, mixes = [], []
        for k, (member, own) in enumerate(zip(self.members, self.equations, strict=True)):
            rho, lam = (values.get(member.name(name), 0.0) for name in AXES)
            mixes.append(np.array([*(-values[member.name(n)] for n in own.names), 1, -rho]))
            filtered.append(self._plain[k] - lam * self._lagged[k])
            total += (np.log(own.weights).sum() - self.n * np.log(2 * np.pi)) / 2
            for name, W in own.matrices.items():
                if not W.curve.contains(*sorted([0.0, at := values[member.name(name)]])):
                    return -np.inf, {}
                total += W.curve(np.array([at]))[0]
                slopes[member.name(name)] = float(W.curve.slope(at))
        errors = np.column_stack([A @ mix for A, mix in zip(filtered, mixes, strict=True)])
        precision = np.linalg.inv(R) / np.outer(sds, sds)
        pulls = errors @ precision
        total += (self.n * np.linalg.slogdet(precision)[1] - (pulls * errors).sum()) / 2
        by_covariance = (pulls.T @ pulls - self.n * precision) * np.outer(sds, sds)
        slopes |= dict(zip(self._pairs, by_covariance[upper], strict=True))
        for k, (member, own) in enumerate(zip(self.members, self.equations, strict=True)):
            *by_column, _, by_rho = pulls[:, k] @ filtered[k]
            found = dict(zip(own.names, by_column, strict=True))
            found |= {"rho": by_rho, "lam": pulls[:, k] @ self._lagged[k] @ mixes[k]}
            found["sigma"] = by_covariance[k] @ R[k] / sds[k]
            slopes |= {
                member.name(n): slopes.get(member.name(n), 0.0) + s for n, s in found.items()
            }
        return total, slopes


class System:
    def __init__(self, model: JoinedModel) -> None:
        members, tie = {m.response: m for m in members_of(model)}, model.joining.innovations
        together = () if tie is None else tie.responses
        pairs = [f"corr[{a}, {b}]" for a, b in combinations(together, 2)]
        self._blocks = [_Block([members[name] for name in together], pairs)] if together else []
        self._blocks += [_Block([own], []) for name, own in members.items() if name not in together]
        self.fixed = {m.name(n): v for m in members.values() for n, v in m.design.fixed.items()}
        if pairs and isinstance(given := model.joining.priors.get("corr"), float | np.ndarray):
            self.fixed |= dict(
                zip(pairs, fixed_pairs("corr", given, len(together)) or (), strict=True)
            )
        self._pairs = [pair for pair in pairs if pair not in self.fixed]
        # Each shared parameter, and the row of the first response that has it.
        self.aliases = {
            members[name].name(own.name): members[own.responses[0]].name(own.name)
            for own in model.joining.ties
            if own is not tie
            for name in own.responses[1:]
            if members[name].name(own.name) not in self.fixed
        }

    def completed(self, values: pd.Series) -> dict[str, float]:
        return self.fixed | dict(values.items()) | {a: values[b] for a, b in self.aliases.items()}

    def _evaluate(self, values: pd.Series) -> tuple[float, np.ndarray]:
        total, gradient = 0.0, dict.fromkeys(values.index, 0.0)
        for height, slopes in (block.evaluate(self.completed(values)) for block in self._blocks):
            total += height
            for name, slope in slopes.items():
                if (name := self.aliases.get(name, name)) in gradient:
                    gradient[name] += slope
        return total, np.array([*gradient.values()])

    def peaks(self) -> list[Peak]:
        """From each combination of the single equations' own maxima, highest first."""
        pairs = (pair for b in self._blocks for pair in zip(b.members, b.equations, strict=True))
        found: list[Peak] = []
        for starts in product(*(_starts(*pair) for pair in pairs)):
            peak = self._climbed(starts)
            if all(abs(peak.log_likelihood - other.log_likelihood) > 1e-5 for other in found):
                found.append(peak)
        return sorted(found, key=lambda peak: -peak.log_likelihood)

    def _climbed(self, starts: tuple[tuple[pd.Series, pd.DataFrame], ...]) -> Peak:
        """In coordinates in which the single equations' information is about the identity."""
        values = pd.concat([own for own, _ in starts]).rename(self.aliases)
        values = values[~values.index.duplicated()].reindex(
            [*values.index.unique(), *self._pairs], fill_value=0.0
        )
        roots = [root.rename(columns=self.aliases) for _, root in starts]
        roots.append(
            pd.DataFrame(np.eye(len(self._pairs)) * self._blocks[0].n ** 0.5, columns=self._pairs)
        )
        stacked = np.vstack([root.reindex(columns=values.index, fill_value=0.0) for root in roots])
        basis = np.linalg.inv(np.linalg.qr(stacked, mode="r"))

        def derivatives(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = z + _STEP * np.vstack([0 * z, np.eye(len(z)), -np.eye(len(z))])
            slopes = np.array([self._evaluate(values + basis @ at)[1] for at in points]) @ basis
            second = np.subtract(*np.split(slopes[1:], 2)) / (2 * _STEP)
            return slopes[0], (second + second.T) / 2

        z, spread = climb(
            lambda z: self._evaluate(values + basis @ z)[0], derivatives, np.zeros(len(values))
        )
        values = values + basis @ z
        covariance = None if spread is None else basis @ spread @ basis.T
        return Peak(values, self._evaluate(values)[0], covariance)


def _starts(member: Member, equation: Equation) -> Iterator[tuple[pd.Series, pd.DataFrame]]:
    """At each of its own maxima, the estimates and a rough root of their information."""
    profile, k = Profile(equation), len(equation.names)
    profile.check_rank()
    for mode in find_modes(profile):
        coefficients, variance = profile.estimates(mode.point)
        values = dict(zip(equation.names, coefficients, strict=True))
        values |= {name: mode.point[AXES.index(name)] for name in equation.free}
        values |= {} if "sigma" in equation.fixed else {"sigma": variance**0.5}
        units = [mode.room[AXES.index(name)] for name in equation.free] + [variance**0.5]
        root = np.diag([*np.zeros(k), *(profile.n**0.5 / np.array(units))][: len(values)])
        columns = np.column_stack([equation.Z, equation.lag("rho", equation.y)])
        columns = equation.filtered(columns[:, : k + ("rho" in equation.free)], mode.point[1])
        lines = np.pad(
            np.linalg.qr(columns, mode="r"), ((0, 0), (0, len(values) - columns.shape[1]))
        )
        names = [*map(member.name, values)]
        yield (
            pd.Series([*values.values()], names),
            pd.DataFrame(np.vstack([root, lines / variance**0.5]), columns=names),
        )
