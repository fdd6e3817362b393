"""Gómez-Rubio, Bivand and Rue (2017), Estimating spatial econometrics models with INLA."""

from validation.papers.gbr2017 import boston, katrina, neighbours
from validation.papers.report import Report
from validation.papers.sources import Sources


def run(sources: Sources, report: Report) -> None:
    for part in (boston, katrina, neighbours):
        part.run(sources, report)
