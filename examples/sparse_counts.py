"""Find the groups in sparse counts: who (of a million) visited what (of a million), and when."""

import numpy as np

import tuckeralt as ta

rng = np.random.default_rng(0)
shape, groups = (10**6, 10**6, 24), 3
people, places = (rng.choice(size, (groups, 50), replace=False) for size in shape[:2])
group = rng.integers(0, groups, 30_000)
who, what = (members[group, rng.integers(0, 50, len(group))] for members in (people, places))
when = 8 * group + rng.integers(0, 8, len(group))

visits = ta.SparseTensor([who, what, when], np.ones(len(group)), shape)  # repeats add up
result = ta.tucker(visits, groups)
for column in result.factors[0].T:
    top = np.argsort(-abs(column))[:50]
    print(f"{max(len(np.intersect1d(top, members)) for members in people)} of 50 are one group")
