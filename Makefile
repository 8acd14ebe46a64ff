# `make demo`, `make test` and `make docs` each set up .venv themselves.
PYTHON ?= python3
BIN := .venv/bin
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test docs install

demo: install
	$(MAKE) -j2 DEMO=$(DEMO) train-partial train-binary
	$(BIN)/jcsmc evaluate PPO=$(DEMO)/partial WMMSE-AO=wmmse:tolerance=3e-4 untrained=$(DEMO)/partial:untrained=true \
		heuristic structured-search --slots 200 --out $(DEMO)/partial-comparison
	$(BIN)/jcsmc evaluate PPO=$(DEMO)/binary ADMM-AO=admm:tolerance=3e-4 untrained=$(DEMO)/binary:untrained=true \
		heuristic structured-search --slots 200 --out $(DEMO)/binary-comparison
	@echo "Curves: $(BIN)/tensorboard --logdir $(DEMO)"

train-%:
	$(BIN)/jcsmc train demo-$* --out $(DEMO)/$* --workers 1

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m compileall -q jcsmc_gym baselines agents jcsmc_cli  # for the many processes that tests start
	NUMBA_BOUNDSCHECK=1 $(BIN)/jcsmc compile  # with the tests' setting, so that no test waits for the compiler
	$(BIN)/pytest -n 2 --dist worksteal

docs: install
	$(BIN)/sphinx-build -q -W --keep-going -E -c docs . build/site
	@echo "Open build/site/index.html"

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e ".[dev]"
	touch $@
