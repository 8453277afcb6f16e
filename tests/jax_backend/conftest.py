import importlib
import pkgutil

import jax
import pytest

import squicx_jax


@pytest.fixture
def around_kernels(monkeypatch):
    """Makes every call of a jitted kernel go through `wrapper(kernel, *arguments)`."""

    def install(wrapper):
        for found in pkgutil.walk_packages(squicx_jax.__path__, "squicx_jax."):
            module = importlib.import_module(found.name)
            for name, kernel in list(vars(module).items()):
                if isinstance(kernel, type(jax.jit(abs))):
                    monkeypatch.setattr(module, name, lambda *a, k=kernel: wrapper(k, *a))

    return install
