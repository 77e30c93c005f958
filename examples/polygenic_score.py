"""From a PLINK panel and a table of statistics to weights that PLINK can score.

    pip install bed-reader pandas
    python examples/polygenic_score.py panel.bed trait.tsv.gz weights.tsv
    plink2 --bfile people --score weights.tsv 1 2 3 header cols=+scoresums

The table needs the columns SNP, A1, A2, BETA, SE and N, where BETA is for each copy of A1.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd
from bed_reader import open_bed

import jbridge

BLOCK = 500  # markers. Published boundaries between independent regions could be used instead
OTHER_STRAND = str.maketrans("ACGT", "TGCA")


def aligned(bed: open_bed, table: pd.DataFrame) -> pd.DataFrame:
    """The markers that both have, in the panel's order, with z for the allele that it counts."""
    markers = pd.DataFrame(
        {"SNP": bed.sid, "chromosome": bed.chromosome, "one": bed.allele_1, "two": bed.allele_2}
    )
    markers = markers.reset_index(names="place").drop_duplicates("SNP", keep=False)
    markers = markers.merge(table.drop_duplicates("SNP", keep=False), on="SNP")
    ours = markers.one + "/" + markers.two
    first, second = markers.A1.str.upper(), markers.A2.str.upper()
    is_same, is_swapped = (
        (ours == pair) | (ours == pair.str.translate(OTHER_STRAND))
        for pair in (first + "/" + second, second + "/" + first)
    )
    markers["z"] = markers.BETA / markers.SE * np.where(is_same, 1, -1)
    # An A/T or C/G marker is both, since its strand cannot be told. Other alleles are neither.
    return markers[(is_same != is_swapped) & np.isfinite(markers.z) & (markers.N > 2)]


def calls(bed: open_bed, markers: pd.DataFrame) -> Iterator[np.ndarray]:
    """Block by block, centred, with missing calls at their means."""
    for _, places in markers.place.groupby(markers.chromosome, sort=False):
        for some in np.array_split(places.to_numpy(), -(-len(places) // BLOCK)):
            block = bed.read(np.s_[:, some], dtype="float64")
            yield np.nan_to_num(block - np.nanmean(block, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("panel", "statistics", "weights"):
        parser.add_argument(name)
    arguments = parser.parse_args()

    bed = open_bed(arguments.panel)
    markers = aligned(bed, pd.read_csv(arguments.statistics, sep=r"\s+"))
    markers = markers.sort_values("chromosome", kind="stable")
    markers["sd"] = np.concatenate([block.std(axis=0) for block in calls(bed, markers)])
    markers = markers[markers.sd > 0.1]  # a rare allele's correlations are mostly noise

    ld = (np.atleast_2d(np.corrcoef(block.T)) for block in calls(bed, markers))
    fit = jbridge.fit_summary(markers.z, ld, markers.N, names=markers.SNP)
    print(fit.summary(max_rows=10))

    # `beta` is for one sd of a marker, and PLINK counts alleles.
    weights = {"SNP": markers.SNP, "A1": markers.one, "WEIGHT": fit.beta / markers.sd}
    pd.DataFrame(weights).to_csv(arguments.weights, sep="\t", index=False)


if __name__ == "__main__":
    main()
