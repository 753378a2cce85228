"""Which engine does a job."""

from collections.abc import Callable

from bidag_sk.engines.all_dags import sample_all_dags
from bidag_sk.engines.exact import draw_exactly
from bidag_sk.engines.job import MAX_DRAWN, Job
from bidag_sk.engines.tabled import work_in_a_space
from bidag_sk.posterior.result import Result


def pick_engine(job: Job) -> Callable[[Job], Result]:
    """The first row that fits.

    | Fit | Engine |
    | --- | --- |
    | default `PartitionMCMC`: latent cells, over 18 variables, or slow tables | all DAGs |
    | any sampler with its defaults, up to 16 variables | exact draws |
    | all else, and any `search_space` that you give | the paper's chains on score tables |
    """
    has_cells = job.problem.score.unknowns is not None
    if job.chain.PRIOR == "dag" and job.has_auto_space and (has_cells or not job.is_complete):
        return sample_all_dags
    if job.may_draw and job.problem.n <= MAX_DRAWN and job.is_complete and not job.growth.is_shown:
        return draw_exactly
    return work_in_a_space
