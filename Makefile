# Every target does its own set-up. It needs Python 3.11 or later, and Java 17 or later for Spark.
PYTHON ?= python3
VENV ?= .venv
OLD_VENV ?= .venv-spark35
BIN = $(abspath $(VENV))/bin
DEMO = build/demo
FORMULA = click ~ C(position) + (1 | user) + (1 | site/page) + (1 | advertiser/campaign/ad)
SUBMIT = $(BIN)/spark-submit --master 'local[*]' --driver-memory 2g --conf spark.ui.enabled=false

export PATH := $(BIN):$(PATH)
export SPARK_LOCAL_IP = 127.0.0.1

.PHONY: demo setup java test lint test-slow test-install test-cluster test-connect test-spark35 \
	test-storage docs reproduce bench clean

demo: java  ## train a crossed model on a synthetic log in local Spark, then score and judge the next day
	$(BIN)/mlh simulate $(DEMO)/log --log audience --scale 0.05 --overwrite --quiet
	$(SUBMIT) jobs/train.py $(DEMO)/log/train --formula '$(FORMULA)' --out $(DEMO)/model --overwrite
	$(SUBMIT) jobs/score.py $(DEMO)/model $(DEMO)/log/test --out $(DEMO)/scores.csv --overwrite
	$(BIN)/mlh evaluate $(DEMO)/model $(DEMO)/log/test --quiet

setup: $(VENV)/.ready

$(VENV)/.ready: pyproject.toml constraints.txt $(wildcard mlh_spark/core/*.[ch])
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"mlh-spark needs Python 3.11 or later: name one, as in make PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -m compileall -q mlh_spark
	touch $@

java: setup
	@$(BIN)/python -m mlh_spark.engines.spark.java

test: java  ## the tests that CI runs
	$(BIN)/pytest $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-slow: java  ## every reference case on every plan, and the other long tests
	$(BIN)/pytest -m slow --ignore tests/system $(ARGS)

test-install: java  ## train and score from a built wheel, and from a git URL
	$(BIN)/pytest -m slow tests/system/test_install.py

test-cluster: java  ## a standalone master and two workers; an executor is killed mid-fit
	$(BIN)/pytest -m slow tests/system/test_cluster.py

test-connect: java  ## fit and predict against a local Spark Connect server
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[connect]'
	$(BIN)/pytest -m slow tests/system/test_connect.py

test-storage: java  ## HDFS, S3, a worker with its own disk, Airflow and pyspark-client, on loopback
	$(BIN)/python -m pip install --quiet --constraint constraints.txt uv
	$(BIN)/pytest -m slow tests/system/storage $(ARGS)

test-spark35: java  ## the Spark tests on the oldest supported Spark
	test -x $(OLD_VENV)/bin/python || $(PYTHON) -m venv $(OLD_VENV)
	grep -v -e '^pyspark=' -e '^py4j=' constraints.txt > $(OLD_VENV)/constraints.txt
	$(OLD_VENV)/bin/python -m pip install --quiet --constraint $(OLD_VENV)/constraints.txt \
		--editable '.[dev]' 'pyspark==3.5.*'
	PATH="$(abspath $(OLD_VENV))/bin:$$PATH" $(OLD_VENV)/bin/pytest -m 'spark and not slow' $(ARGS)

docs: setup  ## writes docs/api.md from the docstrings
	$(BIN)/python docs/make_api.py

reproduce: java  ## the papers' tables and figures: writes docs/reproduction.md
	$(BIN)/python -m benchmarks.reproduce $(ARGS)

bench: java  ## all timings; ARGS names sections, as in make bench ARGS='targets plans'
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks.run $(ARGS)

clean:
	rm -rf build dist $(VENV) $(OLD_VENV)
