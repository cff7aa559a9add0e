PYTHON ?= python3
BIN := .venv/bin
# The pins were tested with Python 3.11; a newer one may have no wheels for them.
PINS := $(shell $(PYTHON) -c "import sys; print('-c constraints.txt' * (sys.version_info[:2] == (3, 11)))")

QT_LIBRARIES := libgl1 libglib2.0-0 libfontconfig1 libxext6 libx11-6 fonts-dejavu-core
HAS_QT := $(BIN)/python -c "import sys; from PyQt5 import QtGui as g; \
    a = g.QGuiApplication(['', '-platform', 'offscreen']); sys.exit(not g.QFontDatabase().families())"

.PHONY: run test lint qt

run: .venv/.app
	$(BIN)/labapp run

qt: .venv/.dev
	@$(HAS_QT) || { apt-get update -qq && apt-get install -y -qq $(QT_LIBRARIES); } || \
	    echo "Without Qt its tests are skipped. On Debian or Ubuntu: sudo apt install $(QT_LIBRARIES)"

test: qt
	$(BIN)/pytest -n auto --dist worksteal $$($(HAS_QT) 2>/dev/null || echo -p no:pytest-qt --ignore tests/labapp/test_dashboard.py)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'labapp needs Python 3.11 or newer; try make PYTHON=python3.11')"
	$(PYTHON) -m venv .venv

.venv/.app: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet $(PINS) -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_FLAGS) $(PINS) -e '.[dev]'
	touch $@ .venv/.app
