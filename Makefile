PYTHON := .venv/bin/python

export QT_QPA_PLATFORM := offscreen
export PROJ_DATA := /usr/share/proj

.PHONY: help setup demo demo-forest test test-qgis-3.40 test-qgis-3.44 lint benchmark docs zip strings screenshot

help: ## List these commands
	@sed -n 's/^\([a-z0-9.-]*\):.*## \(.*\)/make \1\t\2/p' Makefile | expand -t 21

setup: ## Install what is missing, QGIS included
	@bash scripts/setup.sh

demo: setup ## Run the demo city; the results go to demo/
	$(PYTHON) -m scripts.demo demo

demo-forest: setup ## Run the demo forest; the results go to demo/forest/
	$(PYTHON) -m scripts.demo_forest demo/forest

test: setup ## Run the tests; choose some with ARGS="-k name"
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m pytest --numprocesses 2 --dist loadfile $(ARGS)

# Of the examples in the manual, only those on scripting use QGIS.
test-qgis-3.40: ## Run the QGIS tests on QGIS 3.40, in a Debian 13 chroot; needs root
	OPENBLAS_NUM_THREADS=1 bash scripts/on_qgis_3_40.sh $(PYTHON) -m pytest -p no:cacheprovider \
		--numprocesses 2 --dist loadfile tests/qgis_tools -k "not examples_run or scripting" $(ARGS)

test-qgis-3.44: ## Run the QGIS tests on QGIS 3.44, from conda-forge; needs micromamba or conda
	OPENBLAS_NUM_THREADS=1 bash scripts/on_qgis_3_44.sh python -m pytest -p no:cacheprovider \
		--numprocesses 2 --dist loadfile tests/qgis_tools -k "not examples_run or scripting" $(ARGS)

# The plugin's root imports relatively, so mypy must see it under its installed name.
# QGS105 and QGS2 are advice on style.
lint: setup ## Check style, types, imports, security and readiness for QGIS 4
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	@mkdir -p .cache/typing/tomosar
	@ln -sf ../../../__init__.py ../../../processing_provider .cache/typing/tomosar/
	MYPYPATH=.cache/typing $(PYTHON) -m mypy -p tomosar -p tomosar_plugin -p scripts -p benchmarks
	.venv/bin/lint-imports
	$(PYTHON) -m flake8 --isolated --select QGS --extend-ignore QGS105,QGS2 __init__.py processing_provider
	@rm -rf .cache/zip && $(PYTHON) -m zipfile --extract "$$($(PYTHON) -m scripts.build_zip .cache/zip)" .cache/zip
	$(PYTHON) -m bandit --quiet --recursive .cache/zip/tomosar

benchmark: setup ## Time the methods beside other solvers; ARGS names a GAMMA stack for the city
	$(PYTHON) -m pip install --quiet -c .venv/constraints.txt -r scripts/requirements-benchmark.txt
	$(PYTHON) -m benchmarks.speed $(ARGS)
	$(PYTHON) -m benchmarks.training_times

docs: setup ## Write docs/tools.md, and build the manual with the API reference in build/docs/
	$(PYTHON) -m pip install --quiet -c .venv/constraints.txt -r scripts/requirements-docs.txt
	$(PYTHON) -m scripts.tool_reference docs/tools.md
	$(PYTHON) -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir .cache/sphinx docs build/docs

zip: ## Build the installable plugin in dist/
	python3 -m scripts.build_zip dist

strings: ## Collect the text to translate, as in ARGS=de, into resources/i18n/
	python3 -m scripts.extract_strings resources/i18n/tomosar_$(or $(ARGS),$(error Name a language: ARGS=de)).ts

screenshot: setup ## Tour the desktop of QGIS 3.44 as a new user, and renew its pictures in docs/images
	bash scripts/on_qgis_3_44.sh python -m scripts.screenshot docs/images
