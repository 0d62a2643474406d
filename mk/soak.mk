# The slow checks that docs/internals/testing.md describes.

.PHONY: soak soak-sabotage tsan bench-scaling

SOAK_MINUTES ?= 20
SOAK_SEED ?= 1
SOAK_TIER ?= repositories
RUN_SOAK = TLSFARM=$(abspath $(OUT)/tlsfarm) PYTHONPATH=tests/e2e $(PYTHON) tests/soak/soak.py \
    $(if $(SOAK_PEERS),--peers)

soak: $(OUT)/tlsfarm ## Run a farm under traffic and faults; SOAK_MINUTES=20, SOAK_SEED=1, SOAK_TIER=redis, SOAK_PEERS=1
	@scripts/packages install build http3 test
	@$(RUN_SOAK) --minutes $(SOAK_MINUTES) --seed $(SOAK_SEED) --tier $(SOAK_TIER)

soak-sabotage: $(OUT)/tlsfarm ## Show that each of the soak's checks can fail
	@scripts/packages install build http3 test
	@$(RUN_SOAK) --minutes 0.5 --sabotage --tier $(SOAK_TIER)

tsan: export TSAN_OPTIONS := suppressions=$(abspath tests/soak/tsan-suppressions.txt)
tsan: ## Run the end-to-end tests under ThreadSanitizer, with three workers a node
	@scripts/packages install build http3 test
	@TLSFARM_TEST_WORKERS=3 $(MAKE) VARIANT=tsan e2e

bench-scaling: bench-programs $(OUT)/records-bench ## Measure what ten times the load or config costs
	@scripts/packages install build http3 bench
	@TLSFARM=$(abspath $(OUT)/tlsfarm) TLS_LOAD=$(abspath $(OUT)/tls-load) \
	    $(PYTHON) tests/bench/scaling.py $(BENCH)
	@$(OUT)/records-bench
