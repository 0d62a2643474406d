# The last release, built from git, and the checks that this tree stays compatible with it.

# Version 0.1.0.
RELEASE_COMMIT := 329d5e4
RELEASE_TREE := build/release-$(RELEASE_COMMIT)
RELEASE_PROGRAM := $(RELEASE_TREE)/build/tlsfarm

.PHONY: test-release release-program

release-program: $(RELEASE_PROGRAM)

# The release is built with its own defaults, whatever flags this tree was given.
$(RELEASE_PROGRAM):
	@git cat-file -e '$(RELEASE_COMMIT)^{commit}' 2>/dev/null || { \
	    echo "The last release is built from commit $(RELEASE_COMMIT), which is not here." \
	         "Use a git clone; in a shallow one, run 'git fetch --unshallow'." >&2; exit 1; }
	rm -rf $(RELEASE_TREE)
	mkdir -p $(RELEASE_TREE)
	git archive $(RELEASE_COMMIT) | tar -x -C $(RELEASE_TREE)
	env -u MAKEFLAGS -u MAKELEVEL -u CFLAGS -u LDFLAGS make -C $(RELEASE_TREE) VARIANT=release

RELEASE_TESTS ?= -n 4 tests/release
test-release: ## Check configs, stored data and mixed farms against the last release
	@scripts/packages install build http3 test
	@$(MAKE) release-program $(OUT)/tlsfarm
	TLSFARM=$(abspath $(OUT)/tlsfarm) TLSFARM_RELEASE=$(abspath $(RELEASE_PROGRAM)) \
	    $(PYTHON) -m pytest -o pythonpath=tests/e2e $(RELEASE_TESTS)
