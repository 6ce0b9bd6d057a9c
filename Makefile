# make run         set up what is missing, compute FMO's spectra on 2 ranks, and draw them
# make test        the linter, the type checker, the order of the imports, and the tests on 1, 2 and 3 ranks
# make test-pip    the package as pip alone installs it, from a wheel and from a git URL, against this stack
# make test-slurm  every Slurm template and a cluster's faults, on three private nodes
# make test-conda  `make test` on conda-forge's MPICH and PETSc, in .conda; CONDA_MPI=openmpi for the other MPI
# make docs        the manual as a website in build/manual, with its links checked
# make bench       the benchmarks
# make setup       the set-up alone; PYTHON=... names an interpreter that has a complex petsc4py already,
#                  and USE_CONDA=yes takes all from conda-forge, as happens unasked without apt or root
# make clean       remove what was built, .venv and .conda included

MPIEXEC ?= mpiexec
RANKS ?= 2
CONDA_MPI ?= mpich
# The MPI of conda-forge's stack, if that is the one in use. Each use asks anew, since the set-up decides it.
ON_CONDA = $(shell test -e .venv/stack && tail -n 1 .conda/packages)
# The collective tests of whole calculations take longest, and far longer where MPICH has more ranks than cores. So on
# conda-forge they run on 2 ranks and not on 3, and no collective test runs on one rank too.
LONG_TESTS = $(addprefix tests/,calculation ensemble observables planning refinement released workflows $(if $(ON_CONDA),fitting solvers))
LONG_TEST_RANKS ?= $(if $(ON_CONDA),2,3)
ALONE = $(if $(ON_CONDA),-m "not ranks and not slurm and not pip")
COLLECTIVE = $(BIN)/pytest -q --color=no -p no:cacheprovider -m ranks $(if $(filter $1,$(LONG_TEST_RANKS)),,$(addprefix --ignore=,$(LONG_TESTS)))
export MPIEXEC CONDA_MPI

BIN := .venv/bin
# An active environment with pip alone has an mpiexec that belongs to no PETSc.
ACTIVE := $(VIRTUAL_ENV)/lib/python*/site-packages
ifeq ($(if $(wildcard $(ACTIVE)/mpich-*.dist-info),$(wildcard $(ACTIVE)/petsc4py),other),)
PATH := $(subst $(VIRTUAL_ENV)/bin:,,$(PATH))
endif
# The link exists if the stack is conda-forge's, which has its own mpiexec and compiler.
export PATH := $(CURDIR)/.venv/stack/bin:$(PATH)
# Open MPI 4 and 5 refuse root and more ranks than cores unless told otherwise. Other libraries ignore these.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe

# The library's name holds Python's version. Before the first build, any name that does not exist will do.
LIBRARY := $(or $(firstword $(shell ls -t hpc_hops/kernels/_native*.so 2>/dev/null)),hpc_hops/kernels/_native.so)

.PHONY: run test lint docs test-pip test-slurm test-conda bench setup setup-bench kernels clean
.NOTPARALLEL:
MAKEFLAGS += --no-print-directory

# PYTHON=... on the command line makes .venv anew. A variable of that name in the environment is meant for others.
ifeq ($(origin PYTHON),command line)
.PHONY: .venv/ready
else
unexport PYTHON
endif
ifneq ($(USE_CONDA),)
ifneq ($(ON_CONDA),$(CONDA_MPI))
.PHONY: .venv/ready
endif
endif

run: setup
	$(MPIEXEC) -n $(RANKS) $(BIN)/hpc-hops run jobs/fmo.toml -o fmo.h5
	$(BIN)/hpc-hops plot fmo.h5 -o fmo.png

test: export OMPI_MCA_mpi_yield_when_idle := 1
test: lint
	$(BIN)/pytest -q -n 2 --dist worksteal $(ALONE)
	MPIEXEC_TIMEOUT=600 $(MPIEXEC) -n 2 $(call COLLECTIVE,2)
	MPIEXEC_TIMEOUT=600 $(MPIEXEC) -n 3 $(call COLLECTIVE,3)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: setup
	$(BIN)/mkdocs build --strict -f tools/mkdocs.yml

test-pip: setup
	@sh tools/setup.sh pip
	$(BIN)/pytest -q -n 2 --dist loadfile -m pip tests/pip_alone

# Most of its time is spent waiting for Slurm, so three clusters run at once.
test-slurm: setup
	@sh tools/setup.sh slurm
	@$(BIN)/python tests/private_hosts.py
	$(BIN)/pytest -q -n 3 --dist worksteal -m slurm tests/slurm

# The manual has been followed by both routes by then.
test-conda:
	@PYTEST_ADDOPTS=--ignore=tests/test_manual.py sh tools/conda.sh $(CONDA_MPI) test

bench: setup-bench
	$(BIN)/python benchmarks/run.py

# Where Python may not write bytecode as it runs, every rank would compile the package at every start.
setup: .venv/ready
	@$(MAKE) -s kernels
	@$(BIN)/python -m compileall -q hpc_hops

setup-bench: setup .venv/ready-bench

.venv/ready: setup.cfg environment.yml tools/setup.sh tools/stack.py
	@sh tools/setup.sh
	@touch $@

.venv/ready-bench: .venv/ready
	@sh tools/setup.sh bench
	@touch $@

kernels: $(LIBRARY)

$(LIBRARY): $(wildcard hpc_hops/kernels/*.cpp hpc_hops/kernels/*.hpp) setup.py
	@echo "Compiling the kernels"
	@$(BIN)/python setup.py -q build_ext --inplace --force

clean:
	rm -rf .venv .conda build dist *.egg-info hpc_hops/kernels/_native*.so .mypy_cache .pytest_cache .ruff_cache .hypothesis
