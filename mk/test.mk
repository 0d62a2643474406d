# The tests and the linters.

# Other files in mk/ add quick checks as prerequisites of `checks`, and what the end-to-end tests
# run besides the program itself as prerequisites of `e2e-programs`.
.PHONY: test checks unit e2e e2e-programs lint format

test: ## Install what is missing, then run every test, plain and under ASan and UBSan
	@scripts/packages install build http3 test
	@$(MAKE) checks e2e-programs
	@$(MAKE) VARIANT=asan unit fuzz-replay e2e-programs
	@$(MAKE) e2e
	@$(MAKE) VARIANT=asan e2e

checks: unit

$(OUT)/unit-tests: $(call objects_of,$(sort $(shell find tests/unit -name '*.c'))) $(ARCHIVE)
	@$(LINK) -lcunit

unit: $(OUT)/unit-tests ## Run the unit tests; ONLY=text picks by file or name
	$< $(ONLY)

e2e-programs: $(OUT)/tlsfarm

E2E ?= -n 4 tests/e2e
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
	@$(MAKE) $(patsubst %,build/tidy/%.ok,$(TIDY_FILES))

# The object file stands for the headers that the source includes.
build/tidy/%.c.ok: %.c $(OUT)/obj/%.o .clang-tidy
	@echo "  tidy $<"
	@mkdir -p $(@D)
	@clang-tidy --quiet $< -- $(SOURCE_FLAGS) >$@.log 2>&1 || { cat $@.log; exit 1; }
	@mv $@.log $@

format: ## Format the C sources
	clang-format -i $(C_FILES)
