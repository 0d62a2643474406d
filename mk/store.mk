# The object store's crash simulation and benchmark.

.PHONY: store-crashes bench-store

$(OUT)/store-crashes: $(call objects_of,tests/crash/store_crashes.c tests/unit/proxy/store/sim_disk.c) \
                      $(ARCHIVE)
	@$(LINK)

store-crashes: $(OUT)/store-crashes ## Crash a simulated store 1,000 times; CRASH_SEEDS=n for 5n times
	$< $(CRASH_SEEDS)

simulations: store-crashes

$(OUT)/store-bench: $(call objects_of,$(wildcard tests/bench/store/*.c) tests/unit/proxy/store/client.c) \
                    $(ARCHIVE)
	@$(LINK)

bench-store: $(OUT)/tlsfarm $(OUT)/store-bench ## Measure the object store; BENCH=--help lists flags
	@scripts/packages install build http3 bench
	@TLSFARM=$(abspath $(OUT)/tlsfarm) STORE_BENCH=$(abspath $(OUT)/store-bench) \
	    $(PYTHON) tests/bench/store.py $(BENCH)
