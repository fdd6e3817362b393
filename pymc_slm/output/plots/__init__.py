"""Plots of results. Each takes a result or a dict of named results, and returns its figure."""

from pymc_slm.output.plots.correlations import plot_anisotropy, plot_variogram
from pymc_slm.output.plots.densities import plot_marginals
from pymc_slm.output.plots.events import plot_event
from pymc_slm.output.plots.exposures import (
    plot_attributable_cases,
    plot_cumulative_risk,
    plot_risk_by_lag,
)
from pymc_slm.output.plots.flows import plot_flows
from pymc_slm.output.plots.impacts import plot_impacts
from pymc_slm.output.plots.joint import plot_joint
from pymc_slm.output.plots.maps import plot_map
from pymc_slm.output.plots.models import plot_compare
from pymc_slm.output.plots.predictive import plot_check
from pymc_slm.output.plots.quantiles import plot_qq
from pymc_slm.output.plots.shocks import plot_impulse_response
from pymc_slm.output.plots.smooths import plot_smooth
from pymc_slm.output.plots.spacetime import plot_periods, plot_trends
from pymc_slm.output.plots.surfaces import plot_mesh, plot_surface
from pymc_slm.output.plots.survival import plot_survival
from pymc_slm.output.plots.weights import plot_weights
