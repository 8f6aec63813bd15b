"""A test that ranks are uniform, by their distribution function.

After Säilynoja, Bürkner and Vehtari, "Graphical test for discrete uniformity" (2022): the number of ranks
under each level is binomial. Bonferroni's correction makes the test and its band hold at all levels at once.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from torch import Tensor

LEVELS = np.arange(1, 20) / 20
FALSE_ALARMS = 0.01  # the most often that a right sampler fails, over all the tests


class Uniformity(NamedTuple):
    """Of the ranks of one site's elements.

    Attributes:
        p_value: the least of all its tests, times their number.
        element, folded: the flat index of the worst element, and whether its fault shows best in ranks
            that are folded about 1/2, as one of the spread does.
        counts: `(elements, levels)`, how many ranks, folded or not, lie under each of the `LEVELS`.
        size: the number of ranks of each element.
        tests: the number of tests that it allows for.
    """

    p_value: float
    element: int
    folded: bool
    counts: np.ndarray
    size: int
    tests: int

    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest counts whose `p_value` is not under `FALSE_ALARMS`."""
        return stats.binom.interval(1 - FALSE_ALARMS / self.tests, self.size, LEVELS)


def uniformity(ranks: Tensor, sites: int) -> Uniformity:
    """Test ranks `(data sets, elements)` in [0, 1], as one of so many `sites` that share the false alarms.

    >>> import torch
    >>> even = torch.linspace(0, 1, 200)[:, None]
    >>> uniformity(even, 1).p_value, uniformity(even**2, 1).p_value < 0.01
    (1.0, True)
    """
    plain = ranks.numpy()
    counts = np.stack([(x[..., None] < LEVELS).sum(0) for x in (plain, abs(2 * plain - 1))])
    counted = stats.binom(len(plain), LEVELS)
    p_values = 2 * np.minimum(counted.cdf(counts), counted.sf(counts - 1))
    tests = sites * p_values.size
    by_element = tests * p_values.min(-1)
    folded = int(by_element[1].min() < min(by_element[0].min(), FALSE_ALARMS))
    least, element = min(1.0, float(by_element.min())), int(by_element[folded].argmin())
    return Uniformity(least, element, bool(folded), counts[folded], len(plain), tests)
