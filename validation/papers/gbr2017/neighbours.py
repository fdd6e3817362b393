"""Section 7.2.2: the Katrina lag model over 5 to 35 nearest neighbours."""

import pandas as pd

import pymc_slm as slm
from validation.papers import models
from validation.papers.gbr2017.katrina import LAPLACE_ERROR
from validation.papers.posteriors import PROPAGATION, evidence, fit, summarise
from validation.papers.report import Report, Target, printed, shown
from validation.papers.sources import Sources, moments, row_name


def run(sources: Sources, report: Report) -> None:
    results, dic = {}, {}
    for k, model in models.katrina_by_k(sources).items():
        result = fit(model, criteria=True)
        dic[k] = result.attrs["dic"]
        # The tables need only the marginals, and all draws of 31 fields would take 2 GB.
        results[k] = result.isel(draw=slice(50)).copy(deep=True)
    reference = sources.reference("recomputed/katrina_k")["ep"]
    compared = {name: slm.compare(results, prior) for name, prior in models.K_PRIORS.items()}
    averaged = {n: summarise(slm.average(results, prior)) for n, prior in models.K_PRIORS.items()}

    table = report.table(
        "GBR 2017 Table 3, Katrina over k",
        "gbr2017_table3_katrina_neighbours",
        f"printed digits plus {LAPLACE_ERROR} sd in means; recomputed {PROPAGATION}, 0.1 in log "
        "marginal likelihoods and 10% in probabilities; the best k exactly",
        "The printed sds are too low. They are near those of the plain Gaussian approximation, and "
        "the averaged ones also leave out the variance between models.",
    )
    published = sources.published(table.source)
    for prior, k in published.query("k != ''")[["prior_on_k", "k"]].drop_duplicates().to_numpy():
        table.add(f"best k, {prior}", compared[prior]["probability"].idxmax(), Target(int(k), 0))
    for estimate, prior, k, term, mean, sd in published.to_numpy():
        own = (summarise(results[int(k)]) if k else averaged[prior]).loc[row_name(term)]
        right = moments(reference[f"k{k}" if k else prior]).loc[row_name(term)]
        item, slack = f"{estimate} {prior} {term}", LAPLACE_ERROR * right["sd"]
        table.add(f"{item} mean", own["mean"], printed(mean, slack), PROPAGATION.target(right))
        table.add(f"{item} sd", own["sd"], shown(sd), PROPAGATION.target(right, "sd"))
    for index, k in enumerate(reference["k"]):
        right = Target(reference["log_marginal_likelihood"][index], PROPAGATION.evidence)
        table.add(f"k = {k} log marginal likelihood", evidence(results[k]), None, right)
        for prior, frame in compared.items():
            share = reference[prior]["probability"][index]
            right = Target(share, PROPAGATION.evidence * share)
            table.add(f"k = {k} probability, {prior}", frame["probability"][k], None, right)

    figure = slm.plot_compare(pd.DataFrame({"dic": dic}), column="dic", label="k")
    report.figure("gbr2017_figure7_dic", "Katrina: DIC by number of neighbours", figure)
    for prior, frame in compared.items():
        title = f"Katrina: number of neighbours, {prior.replace('_', ' ')} prior"
        report.figure(f"gbr2017_figure7_{prior}", title, slm.plot_compare(frame, label="k"))
