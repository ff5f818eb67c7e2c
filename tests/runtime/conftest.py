"""An engine in each language. A test file that needs another kind overrides these."""

import pytest

from support.libraries import LANGUAGES, engine_class


@pytest.fixture(scope="module", params=LANGUAGES)
def load(request):
    return engine_class(request.param)


@pytest.fixture(scope="module")
def engine(load, small_onnx):
    engine = load(small_onnx)
    yield engine
    engine.close()
