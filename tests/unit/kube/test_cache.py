from itertools import permutations

import pytest

from tests.unit.builders import metadata
from treadle.kube.cache import ObjectCache, StorageRewoundError
from treadle.kube.resources import TASKS


def body(uid, version):
    return {"metadata": metadata("task", uid=uid, resourceVersion=str(version))}


def a_store(read=lambda stored: stored["metadata"]["resourceVersion"]):
    return ObjectCache(TASKS, read, lambda old, new: None)


@pytest.mark.parametrize("order", list(permutations([("old", 9), ("old", 10), ("new", 11), ("new", 12)])))
def test_news_in_any_order_leaves_the_latest(order):
    store = a_store()
    for uid, version in order:
        store.put(body(uid, version))
    store.drop("old")
    assert (list(store), store.get_by_name("shop", "task")) == (["12"], "12")


def test_a_late_answer_does_not_bring_back_what_was_deleted():
    store = a_store()
    store.drop("a")
    store.put(body("a", 5))
    assert store.get("a") is None


def test_a_listing_says_nothing_of_what_came_after_it():
    store = a_store()
    store.put(body("a", 5))
    store.drop_unlisted(["a"], set(), version=4)
    assert store.get("a")
    store.drop_unlisted(["a"], set(), version=5)
    assert store.get("a") is None


def test_a_listing_that_lacks_an_earlier_change_shows_a_rewind():
    store = a_store()
    store.put(body("a", 1000))
    store.check_for_rewind(body("a", 900), listed_at=999)
    store.check_for_rewind(body("a", 1000), listed_at=1200)
    with pytest.raises(StorageRewoundError, match="Task task went back from version 1000 to 900"):
        store.check_for_rewind(body("a", 900), listed_at=1200)


def test_an_unreadable_object_counts_as_seen():
    store = a_store(read=lambda stored: stored["spec"])
    store.put(body("a", 5))
    assert (store.get("a"), store.has_seen("a", 5), store.is_unreadable("a")) == (None, True, True)
