BIN := .venv/bin

.PHONY: help install demo serve test lint audit fuzz bench docs figures

help:
	@echo "make install   .venv with oedengine in it, and Redis if there is none"
	@echo "make demo      start the service, solve the logistic example, and stop"
	@echo "make serve     keep the service up; ARGS='--port 9000' passes options"
	@echo "make test      formatting, lint, types, imports and every test"
	@echo "make audit     random problems against oracles; ARGS='--seed 7 --count 200 --families plan'"
	@echo "make fuzz      damaged input for each parser; ARGS='tables --seed 7 --count 50000'"
	@echo "make bench     the benchmarks, beside their peers; ARGS='kalman service' picks some"
	@echo "make docs      the manual, in site/"
	@echo "make figures   the paper's figures, in figures/"

install: .venv/.installed
	@scripts/install-program redis

.venv/.installed: pyproject.toml
	@scripts/install-project dev
	$(BIN)/python -m oedengine.warm
	@touch $@

demo: install
	@$(BIN)/python scripts/demo.py

serve: install
	$(BIN)/oed serve $(ARGS)

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	@scripts/install-program chromium
	$(BIN)/pytest -n 2 $(ARGS)

audit: install
	@$(BIN)/python -m oedengine.warm
	$(BIN)/python -m audit $(ARGS)

fuzz: install
	$(BIN)/python -m fuzz $(ARGS)

bench: install
	-@scripts/install-project peers
	$(BIN)/python -m benchmarks $(ARGS)

docs: install
	$(BIN)/mkdocs build --strict

figures: install
	$(BIN)/python -m oedengine.plots.paper figures
