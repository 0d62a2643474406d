# `make` builds build/tlsfarm and installs nothing. `make help` lists the other targets.

MAKEFLAGS += --no-builtin-rules --no-print-directory
ifeq ($(MAKELEVEL),0)
# The end-to-end tests hold a job while `make test` goes on compiling.
MAKEFLAGS += -j$(shell expr $$(nproc) + $(words $(filter test test-all,$(MAKECMDGOALS))))
endif
.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.SECONDARY:

# Debian's Python packages belong to this interpreter, which need not be first on PATH.
PYTHON ?= /usr/bin/python3

include mk/build.mk
include $(filter-out mk/build.mk,$(sort $(wildcard mk/*.mk)))

.PHONY: all run clean help

all: $(OUT)/tlsfarm ## Build build/tlsfarm

run: ## Install what is missing, build, and run the demo farm
	@scripts/packages install build http3 run
	@$(MAKE) all
	build/tlsfarm demo

clean: ## Remove everything that was built
	rm -rf build

help: ## List the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## \(.*\)/\1\t\2/p' Makefile mk/*.mk | expand -t 20
