PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-three-brokers lint docs wheel schemas bench kafka compose promtool

demo: .venv/has-all
	$(BIN)/harm-stream demo

test: .venv/has-dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

# Both tiers. TESTS="-m slow" leaves out those that `make test` has run.
test-all: .venv/has-dev
	@$(MAKE) --no-print-directory kafka || echo "Apache Kafka is not available, so the tests use the embedded broker."
	$(BIN)/pytest -n 3 --dist loadfile $(TESTS)

# Too slow for CI: hung and missing brokers, and a soak of SOAK_FAULTS faults, which is 300 by default.
test-three-brokers: .venv/has-dev kafka
	$(BIN)/pytest -s tests/three_brokers/test_*.py

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/has-dev
	$(BIN)/mkdocs build

wheel: .venv/has-dev
	$(BIN)/python -m tools.check_wheel

schemas: .venv/has-dev
	$(BIN)/python -m tools.schemas

bench: .venv/has-bench kafka
	$(BIN)/python -m benchmarks $(ONLY)

# Apache Kafka's jars, for the tests to start a broker from. Needs Java 17 and Maven.
kafka: .cache/kafka/fetched
.cache/kafka/fetched: testbed/pom.xml
	mvn -q -B -f $< dependency:copy-dependencies -DoutputDirectory="$(CURDIR)/.cache/kafka"
	touch $@

# Docker Compose alone, with no engine, for a test to check docker-compose.yml by. Needs micromamba.
compose: .cache/compose/fetched
.cache/compose/fetched:
	micromamba create -q -y -p "$(CURDIR)/.cache/compose" -c conda-forge docker-compose
	touch $@

# promtool alone, for a test of the alert rules. Installing Debian's package would start a server, so it is only unpacked.
promtool: .cache/promtool/promtool
.cache/promtool/promtool:
	mkdir -p $(@D)
	cd $(@D) && rm -f *.deb && apt-get download prometheus
	cd $(@D) && dpkg-deb --fsys-tarfile prometheus_*.deb | tar -x --strip-components=3 ./usr/bin/promtool && rm *.deb

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e '.[$*]'
	touch $@
