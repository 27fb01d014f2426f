import pytest
from hypothesis import settings

from msdbfa._core.common import runtime

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=runtime.KERNELS)
def kernel(request):
    """Run the test once with each SIMD kernel."""
    if request.param not in runtime.available_kernels():
        pytest.skip(f"this processor or this build cannot run the {request.param} kernel")
    before = runtime.active_kernel()
    runtime.cap_kernel(request.param)
    yield request.param
    runtime.cap_kernel(before)
