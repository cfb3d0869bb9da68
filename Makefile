# Everything is built inside .venv and build/. docs/development.md explains each target.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
BINDING := setup.py pyproject.toml _build_ossl.py $(wildcard rpkicms/_ossl/csrc/*)
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
SECONDS_EACH ?= 600
FUZZ_TARGETS ?= der resources rsc rsm rta manifest tal job-list wrappers any-file resigned

.PHONY: demo test lint benchmark wheel portable-wheel sanitize fuzz soak disable-rules generated

demo: .venv/built
	cd vectors/example && $(BIN)/rpkicms verify loa.sig --file loa.txt --tal example.tal --cache cache

.venv/built: $(BINDING)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/developed: $(BINDING)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch .venv/built $@

test: .venv/developed
	$(BIN)/pytest --quiet --numprocesses auto

lint: .venv/developed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

benchmark: .venv/developed
	PATH="$$PATH:/usr/sbin" $(BIN)/python -m benchmarks $(ROWS)

wheel: .venv/developed
	rm -rf dist
	$(BIN)/python -m build --quiet

portable-wheel: wheel
	$(BIN)/auditwheel repair --wheel-dir wheelhouse dist/*.whl

# In a copy, so that the ordinary build stays as it is. Python does not free all at exit, so `soak` looks for leaks.
sanitize: .venv/developed
	rm -rf build/sanitized
	mkdir -p build/sanitized
	cp -r $(wildcard *.py *.toml *.md) LICENSE rpkicms tests vectors docs build/sanitized
	cd build/sanitized && CFLAGS='-g -O1 $(SANITIZERS)' LDFLAGS='$(SANITIZERS)' $(BIN)/python setup.py -q build_ext -i -f
	cd build/sanitized && RPKICMS_CORPUS="$${RPKICMS_CORPUS:-$(CURDIR)/../shared/corpus}" PYTHONPATH="$$PWD" \
		PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 LD_PRELOAD="$$($(CC) -print-file-name=libasan.so)" \
		$(BIN)/pytest --quiet --numprocesses auto

fuzz: .venv/developed
	$(BIN)/pip install --quiet atheris
	set -e; for target in $(FUZZ_TARGETS); do $(BIN)/python -m tests.fuzz $$target $(SECONDS_EACH); done

soak: .venv/developed
	$(BIN)/python -m tests.soak

disable-rules: .venv/developed
	$(BIN)/python -m tests.disabling

generated: .venv/developed
	$(BIN)/python -m vectors.generate
	$(BIN)/python -m tests.rules_page > docs/rules.md
