import shutil

import pytest
from servers import CREDENTIALS, moto_server, new_bucket, seaweed_server

needs_seaweed = pytest.mark.skipif(not shutil.which("weed"), reason="needs SeaweedFS")


@pytest.fixture(scope="module", params=["moto", pytest.param("seaweed", marks=needs_seaweed)])
def endpoint(request):
    with {"moto": moto_server, "seaweed": seaweed_server}[request.param]() as address:
        yield address


@pytest.fixture
def bucket(endpoint, monkeypatch):
    for name, value in CREDENTIALS.items():
        monkeypatch.setenv(name, value)
    return new_bucket(endpoint)
