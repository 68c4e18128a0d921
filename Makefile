# Each of `demo`, `docs`, `test` and `test-gpu` makes its own virtual environment.
PYTHON ?= python3
CUDA ?= 13
# PyTorch's default build is for CUDA 13.
TORCH_13 = torch==2.13.0
TORCH_12 = torch==2.13.0+cu126 --extra-index-url https://download.pytorch.org/whl/cu126

.PHONY: demo docs test test-jax test-gpu check clean

demo: .venv-demo/ready
	.venv-demo/bin/tuckeralt demo --figure demo.png --force

# Any warning fails the build. tests/test_docs.py builds the site in the same way.
docs: .venv-docs/ready
	.venv-docs/bin/sphinx-build --quiet --fresh-env --fail-on-warning docs site

# Idle threads of one test process must not spin on another's core. Many tests start Python
# afresh, and need the cached bytecode. Three processes keep two cores busy while one waits.
test: .venv/ready check
	OMP_WAIT_POLICY=PASSIVE OPENBLAS_THREAD_TIMEOUT=4 PYTHONDONTWRITEBYTECODE= \
		.venv/bin/pytest -q -n 3 --dist worksteal

check: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# The whole conformance suite on JAX, which compiles for many minutes. `test` runs a part of it.
test-jax: .venv/ready
	.venv/bin/pytest -q -n 2 tests/conformance --backends jax

# The conformance suite on real CUDA. It fails, and does not skip, where there is no GPU.
test-gpu: .venv-gpu$(CUDA)/ready
	.venv-gpu$(CUDA)/bin/pytest -q tests/conformance --backends torch-cuda,cupy

.venv/ready: INSTALL = -e ".[test]"
.venv-demo/ready: INSTALL = -e ".[plot]"
.venv-docs/ready: INSTALL = -e ".[docs]"
.venv-gpu$(CUDA)/ready: INSTALL = -e ".[cupy-cuda$(CUDA)]" $(TORCH_$(CUDA)) pytest hypothesis

%/ready: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet $(INSTALL)
	touch $@

clean:
	rm -rf .venv .venv-demo .venv-docs .venv-gpu* demo.png site
