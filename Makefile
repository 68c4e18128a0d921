# Each of `demo`, `test` and `test-gpu` makes its own virtual environment.
PYTHON ?= python3
CUDA ?= 13

.PHONY: demo test test-gpu check clean

demo: .venv-demo/ready
	.venv-demo/bin/tuckeralt demo --figure demo.png --force

test: .venv/ready check
	.venv/bin/pytest -q -n 2

check: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# The conformance suite on real CUDA. It fails, and does not skip, where there is no GPU.
test-gpu: .venv-gpu/ready
	.venv-gpu/bin/pytest -q tests/conformance --backends torch-cuda,cupy

.venv/ready: INSTALL = -e ".[test]"
.venv-demo/ready: INSTALL = -e ".[plot]"
.venv-gpu/ready: INSTALL = -e ".[cupy-cuda$(CUDA)]" torch==2.13.0 pytest hypothesis

%/ready: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet $(INSTALL)
	touch $@

clean:
	rm -rf .venv .venv-demo .venv-gpu demo.png
