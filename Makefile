# Each of `demo`, `docs`, `test` and `test-gpu` makes its own virtual environment.
PYTHON ?= python3
CUDA ?= 13
OUT ?= results/gpu
# PyTorch's default build is for CUDA 13.
TORCH_13 = torch==2.13.0
TORCH_12 = torch==2.13.0+cu126 --extra-index-url https://download.pytorch.org/whl/cu126

KERNELS = $(wildcard backends/kernels/*)
BEST = $$(.venv/bin/python -c \
	'from tuckeralt_backends._cpu.kernels import instruction_sets as s; print(s()[0])')
RUNTIMES = $$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)
STANDALONE = -std=c++17 -O1 -Wall -Wextra -Werror -pthread -Ibackends/kernels \
	tests/kernels/check.cpp backends/kernels/threads.cpp -o $@

.PHONY: demo docs test test-kernels test-neon test-jax test-gpu test-gpu-jax gpu-report sanitized check clean

demo: .venv-demo/ready
	.venv-demo/bin/tuckeralt demo --figure demo.png --force

# Any warning fails the build. tests/test_docs.py builds the site in the same way.
docs: .venv-docs/ready
	.venv-docs/bin/sphinx-build --quiet --fresh-env --fail-on-warning docs site

# Idle threads of one test process must not spin on another's core. Many tests start Python
# afresh, and need the cached bytecode. Three processes keep two cores busy while one waits.
test: .venv/ready check test-kernels
	OMP_WAIT_POLICY=PASSIVE OPENBLAS_THREAD_TIMEOUT=4 PYTHONDONTWRITEBYTECODE= \
		.venv/bin/pytest -q -n 3 --dist worksteal

check: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/clang-format --dry-run --Werror $(filter %pp,$(KERNELS)) tests/kernels/check.cpp

# The kernels for this processor under AddressSanitizer and UBSan, with any warning as an error.
# Then the tiles of AVX-512, which any processor can run on its own narrower vectors.
test-kernels: .venv/ready
	.venv/bin/cmake -S backends/kernels -B build/checked -DCHECKED=ON --log-level=WARNING \
		-DCMAKE_RULE_MESSAGES=OFF -DPython_EXECUTABLE=$(CURDIR)/.venv/bin/python -DINSTRUCTION_SETS=$(BEST)
	$(MAKE) --no-print-directory -j 2 build/wide sanitized
	build/wide
	TUCKERALT_CHECKED=build/checked ASAN_OPTIONS=detect_leaks=0 LD_PRELOAD="$(RUNTIMES)" \
		.venv/bin/python -m pytest -q --capture=sys tests/kernels/test_against_numpy.py

sanitized:
	+.venv/bin/cmake --build build/checked

build/wide: $(KERNELS) tests/kernels/check.cpp
	$(CXX) $(STANDALONE) -DVECTOR_BYTES=64 -Wno-psabi

# The kernels on ARM. It needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-neon: build/neon
	qemu-aarch64 build/neon

build/neon: $(KERNELS) tests/kernels/check.cpp
	mkdir -p build
	aarch64-linux-gnu-g++ $(STANDALONE) -O3 -static

# The whole conformance suite on JAX, which compiles for many minutes. `test` runs a part of it.
test-jax: .venv/ready
	.venv/bin/pytest -q -n 2 tests/conformance --backends jax

# The conformance suite on real CUDA. It fails, and does not skip, where there is no GPU.
test-gpu: .venv-gpu$(CUDA)/ready
	.venv-gpu$(CUDA)/bin/pytest -q tests/conformance --backends torch-cuda,cupy

# The same for JAX on CUDA, in the environment as it is. It compiles for many minutes.
test-gpu-jax:
	$(PYTHON) -m pytest -q tests/conformance --backends jax-cuda

# The kernels, the check, the conformance suite and `bench`, in the environment as it is.
gpu-report:
	$(PYTHON) -m benchmarks.gpu_report "$(OUT)"

.venv/ready: INSTALL = -e ".[test]"
.venv-demo/ready: INSTALL = -e ".[plot]"
.venv-docs/ready: INSTALL = -e ".[docs]"
.venv-gpu$(CUDA)/ready: INSTALL = -e ".[cupy-cuda$(CUDA)]" $(TORCH_$(CUDA)) pytest hypothesis

%/ready: pyproject.toml $(KERNELS)
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet $(INSTALL)
	touch $@

clean:
	rm -rf .venv .venv-demo .venv-docs .venv-gpu* demo.png site build
