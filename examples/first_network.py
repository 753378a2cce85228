"""The manual's first study: what bears directly on the progression of diabetes?"""

from sklearn.datasets import load_diabetes

from bidag_sk import PartitionMCMC
from bidag_sk.priors import blacklist_from_tiers


def fit_study() -> PartitionMCMC:
    table = load_diabetes(as_frame=True, scaled=False).frame
    blood = ["cholesterol", "ldl", "hdl", "ratio", "triglycerides", "glucose"]
    table.columns = ["age", "sex", "bmi", "bp", *blood, "progression"]
    tiers = blacklist_from_tiers([["age", "sex"], ["bmi", "bp", *blood], "progression"])
    return PartitionMCMC(blacklist=tiers, random_state=0).fit(table)


if __name__ == "__main__":
    model = fit_study()
    print(model.summary())
    print(model.edge_table(threshold=0.5).round(2).to_string(index=False))
