# The tests and the linters.

# Other files in mk/ add to `simulations` what takes no heed of the clock and may so run at the
# lowest priority, and to `e2e-programs` what the end-to-end tests run besides the program itself.
.PHONY: test test-all test-steps sanitized-programs idle-simulations sanitized-units sanitized-e2e
.PHONY: simulations unit e2e e2e-programs lint format

# Which end-to-end tests run a second time, under the sanitizers: see tests/e2e/harness/schedule.py.
SAMPLE ?= 6
WITHOUT_LTO := OUT=build/without-lto LTO=

test: ## Install what is missing, then run every test, and much of it under ASan and UBSan
	@scripts/packages install build http3 test
	@$(MAKE) e2e-programs build/e2e-bytecode
	@$(MAKE) test-steps

test-all: ## Run every test both plain and under ASan and UBSan
	@$(MAKE) test SAMPLE=1
	@$(MAKE) $(WITHOUT_LTO) unit fuzz-replay

# The end-to-end tests spend much of their time waiting. The second build and the simulations use
# the CPU that they leave. Each step beside them prints its output when it has ended.
LOWEST_PRIORITY := nice -n 19
SANITIZED := VARIANT=asan CFLAGS='$(CFLAGS) -g1'
buffered = $(1) >build/$@.log 2>&1; status=$$?; grep -vE '^  (cc|link) ' build/$@.log; exit $$status

test-steps: e2e idle-simulations sanitized-units sanitized-e2e

sanitized-programs:
	+@$(call buffered,$(LOWEST_PRIORITY) $(MAKE) $(SANITIZED) e2e-programs build/asan/unit-tests \
	    fuzz-programs)

idle-simulations: sanitized-programs
	+@$(call buffered,$(LOWEST_PRIORITY) $(MAKE) simulations)

sanitized-units: e2e sanitized-programs
	+@$(call buffered,$(MAKE) $(SANITIZED) unit fuzz-replay)

sanitized-e2e: e2e sanitized-programs
	@TLSFARM_TEST_SAMPLE=$(SAMPLE) $(MAKE) $(SANITIZED) e2e

$(OUT)/unit-tests: $(call objects_of,$(sort $(shell find tests/unit -name '*.c'))) $(ARCHIVE)
	@$(LINK) -lcunit

unit: $(OUT)/unit-tests ## Run the unit tests; ONLY=text picks by file or name
	$< $(ONLY)

e2e-programs: $(OUT)/tlsfarm

# Where Python is told to keep no bytecode, each of pytest's processes would compile all the tests.
build/e2e-bytecode: $(wildcard tests/e2e/*.py tests/e2e/harness/*.py)
	@mkdir -p $(@D)
	@env -u PYTHONDONTWRITEBYTECODE $(PYTHON) -m pytest --collect-only >/dev/null; touch $@

E2E ?= -n 4 --dist loadfile tests/e2e
e2e: e2e-programs ## Run the end-to-end tests; E2E='...' replaces pytest's arguments
	TLSFARM=$(abspath $(OUT)/tlsfarm) $(PYTHON) -m pytest $(E2E)

C_FILES = $(sort $(shell find $(wildcard $(FOLDERS)) tests -name '*.[ch]'))
# ipsec-mb's header exists only for x86-64.
TIDY_FILES = $(filter-out $(filter %/ipsec_mb.c,$(LEFT_OUT)),$(filter %.c,$(C_FILES)))
SHELL_FILES = $(shell grep -rlIE '^\#!.*\b(ba)?sh$$|^\# shellcheck shell' $(wildcard .ci scripts deploy tests))

lint: ## Install what is missing, then run the formatter's check and the linters
	@scripts/packages install build http3 test lint
	clang-format --dry-run --Werror $(C_FILES)
	$(PYTHON) -m flake8
	shellcheck $(SHELL_FILES)
	scripts/check-layers
	@$(MAKE) $(WITHOUT_LTO) $(patsubst %,build/tidy/%.ok,$(TIDY_FILES))

# The object file stands for the headers that the source includes. Since it is compiled without LTO,
# it also brings the warnings that only the optimiser finds.
build/tidy/%.c.ok: %.c $(OUT)/obj/%.o .clang-tidy
	@echo "  tidy $<"
	@mkdir -p $(@D)
	@clang-tidy --quiet $< -- $(SOURCE_FLAGS) >$@.log 2>&1 || { cat $@.log; exit 1; }
	@mv $@.log $@

format: ## Format the C sources
	clang-format -i $(C_FILES)
