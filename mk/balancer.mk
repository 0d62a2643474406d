# The status page's files, which the assembler embeds, and the balancer's benchmarks.

$(OUT)/obj/admin/status_page.o: $(wildcard admin/page/*)
# Link-time optimisation does not see the symbols that inline assembly defines.
$(OUT)/obj/admin/status_page.o: override LTO :=

.PHONY: bench-slow-start bench-balancer

$(OUT)/slow-start: $(call objects_of,tests/bench/slow_start.c tests/unit/balancer/simulated_farm.c) \
                   $(ARCHIVE)
	@$(LINK)

bench-slow-start: $(OUT)/slow-start ## Simulate a small backend joining, with and without slow start
	@$<

$(OUT)/relay-load: $(call objects_of,tests/bench/relay_load.c) $(ARCHIVE)
	@$(LINK)

bench-balancer: $(OUT)/tlsfarm $(OUT)/relay-load ## Measure the balancer beside HAProxy in tcp mode
	@TLSFARM=$(abspath $<) $(PYTHON) tests/bench/balancer.py $(OUT)/relay-load $(BENCH)
