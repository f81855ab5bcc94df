import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import cyclicdist as cd
from cyclicdist.core.model.planning import completion, plan


def separates(intervened):
    """No variable's set of experiments contains another's."""
    sets = [set(np.flatnonzero(column)) for column in intervened.T]
    return not any(a <= b for a in sets for b in sets if a is not b)


@given(st.integers(2, 60), st.integers(1, 70))
def test_a_plan_separates_within_k(p, k):
    intervened = plan(p, k).intervened
    assert separates(intervened) and len(intervened) <= p and intervened.sum(axis=1).max() <= k


def test_plans_have_the_known_sizes():
    assert (plan(7, 1).intervened == np.eye(7)).all()
    assert [plan(p).E for p in (10, 39, 64, 100)] == [5, 8, 8, 9]
    assert plan(100, 10).E == 20


@given(arrays(bool, st.tuples(st.integers(1, 5), st.integers(2, 12))), st.none() | st.integers(1, 6))
def test_a_completion_separates_and_has_nothing_to_spare(done, k):
    p = done.shape[1]
    more = completion(cd.Design(done), k)
    assert separates(np.vstack([done, more]))
    assert (more.sum(axis=1) <= (k or p)).all() and len(more) <= plan(p, k).E
    assert not any(separates(np.vstack([done, np.delete(more, e, 0)])) for e in range(len(more)))


def test_completion_finds_what_was_left_out():
    assert len(completion(cd.make_design("binary", 16))) == 0
    assert len(completion(cd.make_design("binary", 16, missing=1))) == 1
    assert (completion(cd.make_design("single", 9, missing=2), 1) == np.eye(9)[7:]).all()


def test_k_must_be_positive():
    with pytest.raises(cd.InputError, match="k must be"):
        plan(5, 0)
