# Everything is built inside .venv and build/. docs/development.md explains each target.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
BINDING := setup.py pyproject.toml _build_ossl.py $(wildcard rpkicms/_ossl/csrc/*)
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
TRIPLET = $(shell $(CC) -dumpmachine)
SID := $(CURDIR)/build/sid
OPENSSL_TESTS := --quiet --numprocesses auto tests/test_corpus.py tests/test_vectors.py tests/_ossl/test_embedding.py
LOWEST_TESTS := tests/batch tests/test_api.py tests/signing/test_signing.py tests/signing/test_commands.py \
	tests/cli/test_terminal.py tests/_ossl/test_embedding.py tests/test_corpus.py tests/test_vectors.py
QUICK_TESTS := tests/test_vectors.py tests/test_api.py tests/test_docs.py tests/test_resources.py tests/asn1 \
	tests/cli/test_cli.py tests/pipeline/test_outcomes.py tests/trust/test_trust.py tests/fetch/test_addresses.py
# Other bindings are built in a copy, so that the ordinary one stays as it is.
COPY = rm -rf $(1) && mkdir -p $(1) && cp -r $(wildcard *.py *.toml *.md) LICENSE rpkicms tests vectors docs $(1)
IN_A_COPY = RPKICMS_CORPUS="$${RPKICMS_CORPUS:-$(CURDIR)/../shared/corpus}" PYTHONPATH="$$PWD"
PYTHONS ?= python=3.15 python-freethreading
SECONDS_EACH ?= 600
FUZZ_TARGETS ?= der resources rsc rsm rta roa aspa manifest tal job-list wrappers any-file resigned

.PHONY: demo quick test sid test-sid test-newest test-lowest test-pythons test-hosts lint benchmark wheel portable-wheel shell-files sanitize fuzz fuzz-c soak disable-rules generated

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

# The tests start the command thousands of times, so it is compiled first. An idle worker takes on others' tests.
test: .venv/developed
	$(BIN)/python -m compileall -q rpkicms
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal

quick: .venv/developed
	$(BIN)/ruff check .
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal $(QUICK_TESTS)

# `make sid` unpacks today's packages again. The targets that need them take those that are there.
sid: .venv/developed
	.ci/unpack-sid .venv $(SID)

$(SID)/unpacked: | .venv/developed
	.ci/unpack-sid .venv $(SID)

test-sid: $(SID)/unpacked
	$(SID)/bin/rpkicms --version
	$(SID)/bin/python -m pytest $(OPENSSL_TESTS)

test-newest: $(SID)/unpacked
	$(call COPY,build/newest)
	cd build/newest && OPENSSL_DIR=$(SID)/newest $(BIN)/python setup.py -q build_ext -i -f
	$(BIN)/python -m compileall -q build/newest/rpkicms
	cd build/newest && $(SID)/bin/python -m rpkicms --version | grep -F "$$(cat $(SID)/newest/version)"
	cd build/newest && $(IN_A_COPY) $(SID)/bin/python -m pytest $(OPENSSL_TESTS)

# Each ">=" that comes before the development tools in pyproject.toml becomes "==".
# The system's OpenSSL is linked statically, because Python may have loaded a later one under the same name.
test-lowest:
	$(call COPY,build/lowest)
	$(PYTHON) -m venv build/lowest/.venv
	sed '/^dev = /,$$d' pyproject.toml | grep -oE '[A-Za-z][][A-Za-z0-9-]*>=[0-9.]+' | sed 's/>=/==/' | sort -u \
		> build/lowest/pins.txt
	cd build/lowest && .venv/bin/pip install --quiet --requirement pins.txt
	mkdir -p build/lowest/openssl/include build/lowest/openssl/lib
	cp -r /usr/include/openssl /usr/include/$(TRIPLET)/openssl build/lowest/openssl/include
	cp /usr/lib/$(TRIPLET)/libcrypto.a build/lowest/openssl/lib
	cd build/lowest && OPENSSL_DIR=$$PWD/openssl .venv/bin/pip install --quiet --no-build-isolation --editable .
	cd build/lowest && .venv/bin/python -m compileall -q rpkicms
	cd build/lowest && .venv/bin/python -m rpkicms --version | grep -F "$$(/usr/bin/openssl version | cut -d ' ' -f 1,2) "
	cd build/lowest && $(IN_A_COPY) .venv/bin/pytest --quiet --numprocesses auto $(LOWEST_TESTS)

# The whole suite on each of these Pythons from conda-forge. Its free-threaded one may be a release behind.
test-pythons:
	set -e; for python in $(PYTHONS); do \
		folder=$(CURDIR)/build/pythons/$$(echo $$python | tr = -); $(call COPY,$$folder/copy); \
		micromamba create --quiet --yes --prefix $$folder/python --override-channels --channel conda-forge $$python pip; \
		(cd $$folder/copy && ../python/bin/pip install --quiet --ignore-requires-python --editable '.[test]' && \
			../python/bin/python -VV && $(IN_A_COPY) ../python/bin/pytest --quiet --numprocesses auto --dist worksteal); \
	done

test-hosts: .venv/developed
	$(BIN)/pip install --quiet uwsgi pyinstaller
	$(BIN)/pytest --quiet tests/hosts/test_workers.py tests/hosts/embedders.py

lint: .venv/developed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache

# Use a Python that was built with --enable-optimizations, since any other is much slower than what users have.
benchmark:
	$(PYTHON) -m venv build/benchmark/venv
	build/benchmark/venv/bin/pip install --quiet --editable '.[dask]' patchelf
	.ci/unpack-sid build/benchmark/venv build/benchmark/sid
	build/benchmark/sid/bin/python -m benchmarks $(ROWS)

wheel: .venv/developed
	rm -rf dist
	$(BIN)/python -m build --quiet

portable-wheel: wheel
	PATH="$(BIN):$$PATH" $(BIN)/auditwheel repair --wheel-dir wheelhouse dist/*.whl

shell-files: .venv/developed
	$(BIN)/python docs/shell_files.py build/share

# Python does not free everything at exit, so it is `soak` that looks for leaks.
UNDER_ASAN := PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0

sanitize: .venv/developed
	$(call COPY,build/sanitized)
	cd build/sanitized && CFLAGS='-g -O1 $(SANITIZERS)' LDFLAGS='$(SANITIZERS)' $(BIN)/python setup.py -q build_ext -i -f
	$(BIN)/python -m compileall -q build/sanitized/rpkicms
	cd build/sanitized && $(IN_A_COPY) $(UNDER_ASAN) LD_PRELOAD="$$($(CC) -print-file-name=libasan.so)" \
		$(BIN)/pytest --quiet --numprocesses auto

fuzz: .venv/developed
	$(BIN)/pip install --quiet atheris
	set -e; for target in $(FUZZ_TARGETS); do $(BIN)/python -m tests.fuzz $$target $(SECONDS_EACH); done

fuzz-c: .venv/developed
	$(BIN)/pip install --quiet atheris
	$(call COPY,build/fuzz-c)
	cd build/fuzz-c && CC=clang LDSHARED='clang -shared' CFLAGS='-g -O1 -fsanitize=address,fuzzer-no-link' \
		$(BIN)/python setup.py -q build_ext -i -f
	set -e; cd build/fuzz-c; runtime=$$($(BIN)/python -c 'import atheris; print(atheris.path())')/asan_with_fuzzer.so; \
		for target in der any-file; do \
			$(UNDER_ASAN) LD_PRELOAD=$$runtime $(BIN)/python -m tests.fuzz $$target $(SECONDS_EACH); \
		done

soak: .venv/developed
	$(BIN)/python -m tests.soak

disable-rules: .venv/developed
	$(BIN)/python -m tests.disabling

generated: .venv/developed
	$(BIN)/python -m vectors.generate
	$(BIN)/python -m tests.rules_page > docs/rules.md
