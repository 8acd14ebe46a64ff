# `make demo` and `make test` each set up .venv themselves.
PYTHON ?= python3
BIN := .venv/bin
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test install

demo: install
	$(BIN)/jcsmc train demo --out $(DEMO)
	$(BIN)/jcsmc evaluate $(DEMO) wmmse admm heuristic structured-search optimum --slots 100 --out $(DEMO)/comparison
	@echo "Curves: $(BIN)/tensorboard --logdir $(DEMO)"

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e ".[dev]"
	touch $@
