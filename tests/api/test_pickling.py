"""Every result can be pickled and copied, and is as useful in another process as in this one."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import pytest
from result_samples import described, results, used

import compartml


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The results, and their pickles from before any use. Their files are gone by then."""
    folder = tmp_path_factory.mktemp("inputs")
    found = results(folder)
    for path in folder.iterdir():
        path.unlink()
    return found, pickle.dumps(found)


def test_every_public_class_is_among_the_samples(made):
    public = (getattr(compartml, name) for name in compartml.__all__)
    assert {each for each in public if isinstance(each, type)} <= set(map(type, made[0]))


def test_in_another_process(made):
    found, unused = made
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pool.submit(used, pickle.loads(unused))
        here = used(found)
        for result, own, other in zip(found, here, there.result(), strict=True):
            assert own == other, type(result)
    descriptions = [description for description, _ in here]
    for copied in (copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
        assert list(map(described, copied)) == descriptions
