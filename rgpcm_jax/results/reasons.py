"""Put into words why `discover` chose as it did. Leads are read from the fits in its table."""

from rgpcm_jax.errors import count
from rgpcm_jax.inference.rule import Ground, Verdict
from rgpcm_jax.results.fit import Fit

ONE = "There is no evidence of more than one cluster."
DOUBTFUL_GAIN = 10.0  # in AIC


def how_many(verdict: Verdict, lead: float) -> str:
    """Say why there are several components, or one. `lead` is the best split's gain in BIC."""
    chance = f"A single cluster gains as much from a split with p = {verdict.p_value or 0:.2f}."
    gain = verdict.copula_gain
    if not verdict.several:
        return {
            Ground.NO_RIVAL: "Only one cluster was asked for, or could be fitted.",
            Ground.BIC: f"{ONE} One cluster beats every split"
            + (f" by {-lead:.0f} in BIC." if lead <= -1 else " in BIC, on the rows searched."),
            Ground.ICL: f"{ONE} No split is distinct enough to beat one population by ICL.",
            Ground.COPULA: f"{ONE} The rows are best described as one correlated population. As "
            f"a Gaussian copula, it beats every split by {-(gain or 0):.0f} in AIC.",
            Ground.TEST: f"{ONE} {chance}",
        }[verdict.ground]
    if verdict.ground == Ground.NO_RIVAL:
        return "A single cluster was not asked for, or could not be fitted."
    text = "Several clusters fit better than one"
    text += f", by {lead:,.0f} in BIC." if lead >= 1 else ", on the rows searched."
    if verdict.ground == Ground.TEST:
        text = f"The call was close. {chance}"
    if gain is not None and gain < DOUBTFUL_GAIN:
        text += " But one correlated population would fit about as well."
    return text


def which(verdict: Verdict, split: Fit) -> str:
    """Say why this fit of several components was taken before the others."""
    if verdict.reduced_from:
        return (
            f"A fit of {verdict.reduced_from} components led, but {split._key[1]} do better once "
            "the columns may correlate within each. So this one need not lead in the table."
        )
    if verdict.voted:
        return (
            "Of the fits that lead by ICL, this is the one whose clusters agree best with the "
            "others'."
        )
    return "This split was chosen by BIC."


def joining(split: Fit, best: Fit) -> str:
    return (
        f"Its {split._key[1]} components were joined into {count(best.n_components, 'cluster')}, "
        "since the rows show no valley between them. The split is the first alternative."
    )
