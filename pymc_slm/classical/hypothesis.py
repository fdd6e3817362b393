"""The outcome of a classical test."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Hypothesis:
    """The outcome of a test. A positive log Bayes factor favours the larger model."""

    name: str
    statistic: float
    df: int
    p_value: float
    log_bayes_factor: float | None = None
    corrected: "Hypothesis | None" = None  # of a Hausman test

    def __repr__(self) -> str:
        lines = [
            f"{test.name}: statistic {test.statistic:.4f}, df {test.df}, p = {test.p_value:.4g}"
            for test in (self, self.corrected)
            if test is self or (test is not None and test.name != self.name)
        ]
        if self.log_bayes_factor is not None:
            lines.append(f"log Bayes factor for the larger model: {self.log_bayes_factor:.3f}")
        return "\n".join(lines)
