PYTHON ?= python3
BIN := .venv/bin
# Set-up talks on stderr and leaves stdin alone, so that `make run` can sit in a pipe.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: run test test-spark lint bench clean

run: .venv/.run
	@$(BIN)/yamafs --local 3 --gateway $(ARGS)

test: .venv/.test
	$(BIN)/python -m pytest -n 3 $(ARGS)

test-spark: .venv/.test .venv/.spark
	SPARK_PYTHON=$(BIN)/python $(BIN)/python -m pytest tests/gateway/test_spark.py $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info

.venv/.run: setup.cfg
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"yamafs needs Python 3.11 or newer; name one with: make PYTHON=python3.11")'
	@echo "Setting up .venv ..." >&2
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv </dev/null >&2
	@$(INSTALL) -e '.[gateway]' </dev/null >&2
	@$(BIN)/python -m compileall -q protocol metadata datanode yamafs </dev/null >&2
	@touch $@

.venv/.test .venv/.spark .venv/.lint .venv/.bench: .venv/.%: .venv/.run
	@$(INSTALL) -e '.[$*]' </dev/null >&2
	@touch $@
