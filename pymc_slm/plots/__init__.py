"""Plots of results. Each takes a result or a dict of named results, and returns its figure."""

from pymc_slm.plots.checks import plot_check
from pymc_slm.plots.densities import plot_impacts, plot_marginals
from pymc_slm.plots.joint import plot_joint
from pymc_slm.plots.maps import plot_map
from pymc_slm.plots.models import plot_compare
from pymc_slm.plots.shocks import plot_impulse_response
from pymc_slm.plots.smooths import plot_smooth
from pymc_slm.plots.spacetime import plot_periods, plot_trends
from pymc_slm.plots.surfaces import plot_mesh, plot_surface
