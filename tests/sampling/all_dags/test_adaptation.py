"""How the user's ``move_probs`` set the shares of the moves over all DAGs."""

from bidag_sk import PartitionMCMC
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.sampling.all_dags import moves


def test_each_key_of_move_probs_counts_for_a_move_over_all_dags():
    X = make_gaussian_network(26, 100, degree=3, random_state=0)[0]

    def rates(**move_probs):
        model = PartitionMCMC(move_probs=move_probs, tol=1, n_iter=20_000, random_state=0)
        return model.fit(X).diagnostics_.acceptance_rates

    assert "turn_edge" not in rates(redraw_parents=1)
    assert {"turn_edge", "exchange_parent"} <= set(rates(split_join=1, swap_any=1))
    keys = [key for move in moves.MOVES for key in move.keys]
    assert sorted(keys) == sorted(PartitionMCMC._chain.MOVES)
