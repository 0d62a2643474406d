# The slow checks that docs/internals/testing.md describes.

.PHONY: soak soak-sabotage soak-tsan tsan bench-scaling

SOAK_MINUTES ?= 20
SOAK_SEED ?= 1
SOAK_TIER ?= repositories
SOAK_RATE ?= $(if $(filter release,$(VARIANT)),160,48)
RUN_SOAK = TLSFARM=$(abspath $(OUT)/tlsfarm) PYTHONPATH=tests/e2e $(PYTHON) tests/soak/soak.py

soak: $(OUT)/tlsfarm ## Run a farm with every feature under traffic and faults; SOAK_MINUTES=20, SOAK_SEED=1, SOAK_TIER=redis, SOAK_RATE=160
	@scripts/packages install build http3 test
	@$(RUN_SOAK) --minutes $(SOAK_MINUTES) --seed $(SOAK_SEED) --tier $(SOAK_TIER) --rate $(SOAK_RATE)

soak-sabotage: $(OUT)/tlsfarm ## Show that each of the soak's checks can fail
	@scripts/packages install build http3 test
	@$(RUN_SOAK) --minutes 0.5 --sabotage --tier $(SOAK_TIER)

soak-tsan tsan: export TSAN_OPTIONS := suppressions=$(abspath tests/soak/tsan-suppressions.txt)
soak-tsan: ## Run the soak under ThreadSanitizer
	@$(MAKE) VARIANT=tsan soak

tsan: ## Run the end-to-end tests under ThreadSanitizer, with three workers a node
	@scripts/packages install build http3 test
	@TLSFARM_TEST_WORKERS=3 $(MAKE) VARIANT=tsan e2e

bench-scaling: bench-programs $(OUT)/records-bench ## Measure what ten times the load or config costs
	@scripts/packages install build http3 bench
	@TLSFARM=$(abspath $(OUT)/tlsfarm) TLS_LOAD=$(abspath $(OUT)/tls-load) \
	    $(PYTHON) tests/bench/scaling.py $(BENCH)
	@$(OUT)/records-bench
